//! The ID token by which a job proves its pipeline, for a deploy code that is bound to one.

use std::env;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use capy_core::wire::Credential;
use ureq::http::{HeaderValue, Request};
use zeroize::Zeroizing;

use crate::code::read_text;
use crate::{Fault, Http, Result, Trust};

const TOKEN_VARIABLE: &str = "CAPY_ID_TOKEN";
const TOKEN_FILE_VARIABLE: &str = "CAPY_ID_TOKEN_FILE";
/// The variable that holds an ID token, and the one that names a file with one.
pub const ID_TOKEN_VARIABLES: [&str; 2] = [TOKEN_VARIABLE, TOKEN_FILE_VARIABLE];
/// How long a token from GitHub is used again, which is well within the five minutes that it lasts.
const REUSE_FOR: Duration = Duration::from_secs(60);

enum Source {
    /// The file is read for each request, since Kubernetes replaces it.
    File(PathBuf),
    Text(Credential),
    Github {
        url: String,
        bearer: Credential,
    },
}

impl Source {
    fn of_process() -> Option<Self> {
        let text_of = |name| env::var(name).ok().filter(|text| !text.trim().is_empty());
        if let Some(path) = env::var_os(TOKEN_FILE_VARIABLE).filter(|path| !path.is_empty()) {
            return Some(Self::File(path.into()));
        }
        if let Some(token) = text_of(TOKEN_VARIABLE) {
            return Some(Self::Text(Credential::new(token)));
        }
        let bearer = Credential::new(text_of("ACTIONS_ID_TOKEN_REQUEST_TOKEN")?);
        let url = text_of("ACTIONS_ID_TOKEN_REQUEST_URL")?;
        Some(Self::Github { url, bearer })
    }
}

fn source() -> Option<&'static Source> {
    static SOURCE: OnceLock<Option<Source>> = OnceLock::new();
    SOURCE.get_or_init(Source::of_process).as_ref()
}

/// Reads the environment now, so that [`ID_TOKEN_VARIABLES`] can be removed from it.
pub fn remember_id_token() {
    source();
}

/// This job's tokens for one server.
pub(crate) struct IdTokens {
    source: &'static Source,
    audience: String,
    timeout: Duration,
    last_fetched: Mutex<Option<Fetched>>,
}

/// A token from GitHub, and when it was asked for.
struct Fetched {
    at: Instant,
    token: Credential,
}

impl IdTokens {
    pub(crate) fn new(audience: &str, timeout: Duration) -> Result<Self> {
        let source = source().ok_or_else(|| {
            Fault::Denied.because(
                "this deploy code works only with its pipeline's ID token, and there is none here",
                format!("on GitHub Actions, give the job `permissions: id-token: write`; elsewhere, put a token for the audience {audience} in CAPY_ID_TOKEN, or its file's path in CAPY_ID_TOKEN_FILE"),
            )
        })?;
        Ok(Self {
            source,
            audience: audience.into(),
            timeout,
            last_fetched: Mutex::default(),
        })
    }

    pub(crate) fn current(&self) -> Result<Credential> {
        let trimmed = |text: &str| Credential::new(text.trim().into());
        match self.source {
            Source::Text(token) => Ok(trimmed(token.expose())),
            Source::File(path) => {
                let text = read_text(path, TOKEN_FILE_VARIABLE, "token", TOKEN_VARIABLE)?;
                Ok(trimmed(&text))
            }
            Source::Github { url, bearer } => self.recent_from_github(url, bearer),
        }
    }

    fn recent_from_github(&self, url: &str, bearer: &Credential) -> Result<Credential> {
        let mut last = self
            .last_fetched
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(recent) = last.as_ref().filter(|last| last.at.elapsed() < REUSE_FOR) {
            return Ok(recent.token.clone());
        }
        let at = Instant::now();
        let token = self.ask_github(url, bearer)?;
        Ok(last.insert(Fetched { at, token }).token.clone())
    }

    fn ask_github(&self, url: &str, bearer: &Credential) -> Result<Credential> {
        #[derive(serde::Deserialize)]
        struct Reply {
            value: Credential,
        }
        let failed = |fault: Fault, what: &str| {
            fault.because(
                format!("GitHub Actions gave no ID token: {what}"),
                "check that the job has `permissions: id-token: write`, and run it again",
            )
        };
        let malformed = || failed(Fault::Failed, "its variables are malformed");
        let header = HeaderValue::from_str(&Zeroizing::new(["Bearer ", bearer.expose()].concat()));
        let mut header = header.map_err(|_| malformed())?;
        header.set_sensitive(true);
        let audience = percent_encoding::utf8_percent_encode(
            &self.audience,
            percent_encoding::NON_ALPHANUMERIC,
        );
        let separator = if url.contains('?') { '&' } else { '?' };
        let request = Request::get(format!("{url}{separator}audience={audience}"))
            .header("authorization", header)
            .body(&[][..])
            .map_err(|_| malformed())?;
        let endpoint = url.split('?').next().unwrap_or(url);
        let http = Http::new(endpoint, self.timeout, Trust::AlsoSystem)?;
        let (parts, body) = http.send(&request)?.into_parts();
        if let Ok(Reply { value }) = serde_json::from_slice(&Zeroizing::new(body)) {
            return Ok(value);
        }
        let fault = match parts.status.as_u16() {
            401 | 403 => Fault::Denied,
            _ => Fault::Unreachable,
        };
        Err(failed(fault, &format!("it answered {}", parts.status)))
    }
}
