//! Joins a deploy code with the server's share, and verifies what the server then says.

use std::time::Duration;

use capy_core::wire::{Chain, Claim, Reason, Refusal, Unwrapped};
use capy_core::{
    Blob, DeployCode, Descent, EnvKey, EnvKeys, RecordId, Revision, VerifiedRevision,
    verify_descent,
};
use serde::de::DeserializeOwned;
use ureq::http::Request;
use zeroize::Zeroizing;

use crate::http::jitter;
use crate::{Error, Fault, Http, Result, revisions_between, timeout};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The wait before each retry, to which up to half as much is added at random.
const BACKOFF_MILLIS: [u64; 3] = [200, 800, 2000];

/// One use of a deploy code, and the key that it gave. The deploy token itself is not kept.
pub struct DeploySession {
    line: Line,
    key: EnvKey,
}

/// The routes of one deploy token.
struct Line {
    http: Http,
    id: RecordId,
    claim: Zeroizing<Vec<u8>>,
}

impl DeploySession {
    /// Spends one use, however often the request has to be sent.
    pub fn unlock(code: &DeployCode) -> Result<Self> {
        let claim =
            Claim { org: code.org.clone(), outer: code.outer.clone(), attempt: RecordId::random() };
        let line = Line {
            http: Http::new(&code.server, timeout(DEFAULT_TIMEOUT)?)?,
            id: code.record.clone(),
            claim: Zeroizing::new(serde_json::to_vec(&claim).expect("a claim is plain data")),
        };
        let Unwrapped { inner } = line.json("decrypt")?;
        let key = code.token.deploy_key(&code.project_id).unwrap(&code.project_id, &inner)?;
        Ok(Self { line, key })
    }

    /// The environment's key.
    pub fn key(&self) -> &EnvKey {
        &self.key
    }

    /// The keys that open `seen`. Only a revision from before a rotation takes a further request.
    pub fn keys_for(&self, seen: &Revision) -> Result<EnvKeys> {
        EnvKeys::opening(self.key.clone(), seen).or_else(|_| self.head(seen).map(|(keys, _)| keys))
    }

    /// The server's newest revision, which is proved to descend from `seen`, and the keys of both.
    pub fn head(&self, seen: &Revision) -> Result<(EnvKeys, Revision)> {
        let page = |after: u32| self.line.json::<Chain>(&format!("revisions?after={after}"));
        let Chain { head, revisions } = page(seen.seq)?;
        let mut keys = EnvKeys::opening(self.key.clone(), &head).map_err(Error::from_server)?;
        let mut first = Some(revisions);
        let between = revisions_between(self.line.http.url(), seen.seq, &head, |after| {
            first.take().map_or_else(|| page(after).map(|chain| chain.revisions), Ok)
        })?;
        let env = &head.project_id.env;
        if verify_descent(seen, &between, &head, &keys).map_err(Error::from_server)?
            == Descent::RolledBack
        {
            return Err(Fault::Integrity.because(
                format!("the server's revision {} of {env} does not descend from revision {} here", head.seq, seen.seq),
                "if the server was restored from a backup, a member runs `cargo capy sync --accept-rollback`; otherwise the server or capy.lock was altered",
            ));
        }
        // Whoever kept a retired key can put a head on top of `seen`, but cannot hand on the key of `seen`.
        keys.learn(between.iter().chain([&head]));
        if keys.named_by(seen).and_then(|key| seen.open_seal(key)).is_err() {
            return Err(Fault::Integrity.because(
                format!("the deploy code's key does not open revision {} of {env} here, and leads to none that does", seen.seq),
                "use a current code, with a current capy.lock or a build from one",
            ));
        }
        Ok((keys, head))
    }

    /// Fetches and decrypts a head that [`DeploySession::head`] gave.
    pub fn open(&self, head: &Revision) -> Result<VerifiedRevision> {
        let body = self.line.post(&format!("blobs/{}", head.blob))?;
        let blob = std::str::from_utf8(&body).ok().and_then(|text| text.parse::<Blob>().ok());
        let blob = blob.ok_or_else(|| Error::malformed(self.line.http.url()))?;
        let verified = head.verify(&self.key, &blob).map_err(Error::from_server)?;
        if head.removed {
            let cause = format!("the environment {} was removed", head.project_id.env);
            return Err(Fault::Denied.because(cause, "mint a code for one that exists"));
        }
        Ok(verified)
    }
}

impl Line {
    fn json<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        serde_json::from_slice(&self.post(route)?).map_err(|_| Error::malformed(self.http.url()))
    }

    fn post(&self, route: &str) -> Result<Vec<u8>> {
        let request = Request::post(format!("{}/deploy/{}/{route}", self.http.url(), self.id))
            .header("content-type", "application/json")
            .body(&self.claim[..])
            .map_err(|_| {
                Fault::Failed.because("the code's server address is malformed", "mint a new code")
            })?;
        let mut waits = BACKOFF_MILLIS.map(Duration::from_millis).into_iter();
        loop {
            match (self.try_once(&request), waits.next()) {
                (Err(error), Some(wait)) if error.fault == Fault::Unreachable => {
                    std::thread::sleep(wait + jitter(wait / 2));
                }
                (outcome, _) => return outcome,
            }
        }
    }

    fn try_once(&self, request: &Request<&[u8]>) -> Result<Vec<u8>> {
        let (url, (parts, body)) = (self.http.url(), self.http.send(request)?.into_parts());
        if parts.status.is_success() {
            return Ok(body);
        }
        let refusal: Refusal =
            serde_json::from_slice(&body).map_err(|_| Error::foreign(url, parts.status))?;
        let (fault, help) = match parts.status.as_u16() {
            _ if refusal.error == Reason::NotFound => {
                (Fault::Failed, "check that the server is of this release or later")
            }
            401 | 403 => {
                (Fault::Denied, "an admin mints a new code with `cargo capy deploy --env NAME`")
            }
            408 | 429 | 500.. => (Fault::Unreachable, "try again, and check the server's log"),
            _ => (Fault::Failed, "check that this program and the server are of the same release"),
        };
        let message: String = refusal.message.chars().take(300).collect();
        Err(fault.because(format!("{url} refused: {message}"), help))
    }
}
