//! Joins a deploy code with the server's share, and verifies what the server then says.

use capy_core::wire::{Chain, HandOver, KnownHead};
use capy_core::{
    Blob, DeployCode, EnvKey, EnvKeys, Revision, RevisionId, VerifiedRevision, verify_descent,
};

use crate::deploy_routes::DeployRoutes;
use crate::{Error, Fault, Result, head_query, revisions_between};

/// One use of a deploy code, and the newest key that it gave. The deploy token itself is not kept.
pub struct DeploySession {
    routes: DeployRoutes,
    key: EnvKey,
}

impl DeploySession {
    /// Spends one use, however often the request has to be sent.
    pub fn unlock(code: &DeployCode) -> Result<Self> {
        let (routes, given) = DeployRoutes::unlock(code)?;
        let deploy_key = code.token.deploy_key(&code.env_id);
        let key = deploy_key.unwrap(&code.env_id, &given.inner)?;
        let mut session = Self { routes, key };
        session.follow(&given.hand_overs);
        Ok(session)
    }

    /// Moves on to the newest key that the hand-overs lead to, and gives whether the key changed.
    fn follow(&mut self, hand_overs: &[HandOver]) -> bool {
        let mut has_moved = false;
        for hand_over in hand_overs {
            if let Some(next) = self.key.successor(self.routes.org(), hand_over) {
                self.key = next;
                has_moved = true;
            }
        }
        has_moved
    }

    /// Whether the session's key opens the seal of `revision`.
    fn opens(&self, revision: &Revision) -> bool {
        revision.open_seal(&self.key).is_ok()
    }

    /// The environment's key.
    pub fn key(&self) -> &EnvKey {
        &self.key
    }

    /// The keys that open `seen`. Only a revision from before a rotation takes a further request.
    pub fn keys_for(&mut self, seen: &Revision) -> Result<EnvKeys> {
        if let Ok(keys) = EnvKeys::for_revision(self.key.clone(), seen) {
            return Ok(keys);
        }
        let mut chain = self.chain_after(seen)?;
        // Later revisions that this key does not open are left out, because a bad push or a rotation
        // at this very moment must not stop a release from starting.
        if let Some(at) = chain.iter().rposition(|revision| self.opens(revision)) {
            chain.truncate(at + 1);
        }
        let (keys, _head) = self.verify(seen, chain)?;
        Ok(keys)
    }

    /// The server's newest revision, which is proved to descend from `seen`, and the keys of both.
    pub fn head(&mut self, seen: &Revision) -> Result<(EnvKeys, Revision)> {
        loop {
            let chain = self.chain_after(seen)?;
            if chain.last().is_some_and(|head| self.opens(head)) {
                return self.verify(seen, chain);
            }
            // A rotation may have come since the unlock, and left a hand-over of the new key.
            let hand_overs = self.routes.keys()?.hand_overs;
            let has_new_key = self.follow(&hand_overs);
            if !has_new_key {
                return self.verify(seen, chain);
            }
        }
    }

    /// The revisions after `seen`, oldest first, and then the head, which may be `seen` or older.
    fn chain_after(&self, seen: &Revision) -> Result<Vec<Revision>> {
        let Chain { head, revisions } = self.page(seen.seq)?;
        let mut first_page = Some(revisions);
        let next_page = |after: u32| match first_page.take() {
            Some(revisions) => Ok(revisions),
            None => self.page(after).map(|chain| chain.revisions),
        };
        let mut chain = revisions_between(self.routes.url(), seen.seq, &head, next_page)?;
        chain.push(head);
        Ok(chain)
    }

    fn page(&self, after: u32) -> Result<Chain> {
        self.routes
            .json(&format!("revisions?after={after}&follows=true"))
    }

    /// Refuses a chain by which the server would roll the runner back, or give it a forged head.
    fn verify(&self, seen: &Revision, mut chain: Vec<Revision>) -> Result<(EnvKeys, Revision)> {
        let head = chain.pop().expect("a chain ends in its head");
        let mut keys =
            EnvKeys::for_revision(self.key.clone(), &head).map_err(Error::from_server)?;
        keys.learn(chain.iter().chain([&head]));
        let env = &head.env_id.env;
        let descent = verify_descent(seen, &chain, &head, &keys).map_err(Error::from_server)?;
        if !descent.is_readable() {
            return Err(Fault::Integrity.because(
                format!("the server's revision {} of {env} does not descend from revision {} here", head.seq, seen.seq),
                "if the server was restored from a backup, a member runs `cargo capy sync --accept-rollback`, and commits capy.lock; otherwise the server or capy.lock was altered",
            ));
        }
        // Whoever kept a retired key can put a head on top of `seen`, but cannot hand on the key of `seen`.
        let seal_of_seen = keys.named_by(seen).and_then(|key| seen.open_seal(key));
        if seal_of_seen.is_err() {
            return Err(Fault::Integrity.because(
                format!("the deploy code's key does not open revision {} of {env} here, and leads to none that does", seen.seq),
                "use a current code, with a current capy.lock or a build from one",
            ));
        }
        Ok((keys, head))
    }

    /// One waiting request. Gives the head's id, once that is not `known` or the server's time is up.
    pub fn wait(&self, known: Option<&RevisionId>) -> Result<Option<RevisionId>> {
        let KnownHead { head } = self.routes.json(&format!("head{}", head_query(known)))?;
        Ok(head)
    }

    /// Like [`DeploySession::head`] and then [`DeploySession::open`], however long ago the unlock was.
    pub fn newest(&mut self, seen: &Revision) -> Result<(EnvKeys, VerifiedRevision)> {
        let hand_overs = self.routes.keys()?.hand_overs;
        self.follow(&hand_overs);
        let (keys, head) = self.head(seen)?;
        Ok((keys, self.open(&head)?))
    }

    /// Tells the audit log that the key is about to be written to a file, unless the server is from
    /// before that event.
    pub fn report_key_file(&self) -> Result<()> {
        self.routes.post_if_known("key-file")
    }

    /// Fetches and decrypts a head that [`DeploySession::head`] gave.
    pub fn open(&self, head: &Revision) -> Result<VerifiedRevision> {
        let blob = self.blob(head)?;
        let verified = head.verify(&self.key, &blob).map_err(Error::from_server)?;
        if head.removed {
            let cause = format!("the environment {} was removed", head.env_id.env);
            return Err(Fault::Denied.because(cause, "mint a code for one that exists"));
        }
        Ok(verified)
    }

    /// The contents of a revision, which are not yet verified.
    pub fn blob(&self, revision: &Revision) -> Result<Blob> {
        let body = self.routes.post(&format!("blobs/{}", revision.blob))?;
        match std::str::from_utf8(&body).map(str::parse::<Blob>) {
            Ok(Ok(blob)) => Ok(blob),
            Ok(Err(error)) if error.kind() == capy_core::ErrorKind::TooNew => Err(error.into()),
            Ok(Err(_)) | Err(_) => Err(Error::malformed(self.routes.url())),
        }
    }

    /// The revisions that are numbered below `last`, oldest first. They are not yet verified.
    pub fn revisions_before(&self, last: &Revision) -> Result<Vec<Revision>> {
        let page = |after: u32| self.page(after).map(|chain| chain.revisions);
        revisions_between(self.routes.url(), 0, last, page)
    }
}
