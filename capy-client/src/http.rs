//! Carries a request to one server: proxies, timeouts and `Retry-After`.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ureq::http::header::RETRY_AFTER;
use ureq::http::{Request, Response, Uri};
use ureq::tls::TlsConfig;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};

use crate::tls::{self, Trust};
use crate::{Error, Fault, Result, no_proxy};

/// Room for the largest blob. This stops a server that answers without end.
pub const MAX_REPLY_BYTES: usize = capy_core::MAX_FILE_BYTES + 1;
/// The limit for the replies that grow with an org and have no pages.
const MAX_WHOLE_ORG_BYTES: usize = 128 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The buffers are small because each of their pages costs a page fault, and most requests fill
/// less than one page.
const BUFFER_BYTES: usize = 32 << 10;
/// The wait before each retry, to which up to half as much is added at random.
const BACKOFF_MILLIS: [u64; 3] = [200, 800, 2000];

/// How long one request may take: `CAPY_TIMEOUT`, or else `default`.
pub fn timeout(default: Duration) -> Result<Duration> {
    seconds_in("CAPY_TIMEOUT", default)
}

/// The time in one of Capy's environment variables, or else `default`.
pub fn seconds_in(variable: &str, default: Duration) -> Result<Duration> {
    let Some(text) = std::env::var_os(variable).filter(|text| !text.is_empty()) else {
        return Ok(default);
    };
    let seconds = text
        .to_str()
        .and_then(|text| text.parse::<u16>().ok())
        .filter(|seconds| *seconds > 0);
    let Some(seconds) = seconds else {
        return Err(Fault::Usage.because(
            format!("{variable} is not a number of seconds"),
            "set it to one from 1 to 65535",
        ));
    };
    Ok(Duration::from_secs(seconds.into()))
}

/// How long the server may hold a request to `path` on purpose.
pub fn held_for(path: &str) -> Duration {
    if path.ends_with("/head") || path.ends_with("/progress") {
        Duration::from_secs(capy_core::wire::MAX_WAIT_SECONDS)
    } else {
        Duration::ZERO
    }
}

/// The most bytes that the reply to `uri` may have. A census comes after its rotation has been
/// committed, so refusing a large org's would report a failure that did not happen.
fn reply_limit(uri: &Uri) -> usize {
    let lists_whole_org = uri.query() == Some("census=true")
        || uri.path().ends_with("/admissions")
        || uri.path().ends_with("/devices");
    if lists_whole_org {
        MAX_WHOLE_ORG_BYTES
    } else {
        MAX_REPLY_BYTES
    }
}

/// Whether the host of a URL is this machine.
pub fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}

/// A connection to one server. It follows no redirect.
#[derive(Clone)]
pub struct Http {
    agent: ureq::Agent,
    trust: Trust,
    /// What to verify the server with if the agent's own roots do not know its CA.
    second_tls: Option<TlsConfig>,
    url: String,
    timeout: Duration,
}

impl Http {
    /// Refuses plain HTTP to another machine. It sends nothing yet.
    pub fn new(url: &str, timeout: Duration, trust: Trust) -> Result<Self> {
        let uri = url.parse::<Uri>().unwrap_or_default();
        let is_loopback = is_loopback(uri.host().unwrap_or_default());
        let mut config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES)
            .max_response_header_size(BUFFER_BYTES / 2)
            .timeout_global(Some(timeout))
            .timeout_connect(Some(timeout.min(CONNECT_TIMEOUT)))
            .user_agent(concat!("cargo-capy/", env!("CARGO_PKG_VERSION")));
        if is_loopback || no_proxy::applies_to(&uri) {
            config = config.proxy(None);
        }
        let has_credentials = uri
            .authority()
            .is_some_and(|authority| authority.as_str().contains('@'));
        if has_credentials {
            return Err(Fault::Failed.because("the URL holds a user or a password", "remove them"));
        }
        let mut second_tls = None;
        match uri.scheme_str() {
            Some("https") => {
                let configs = tls::configs(trust)?;
                config = config.tls_config(configs.first);
                second_tls = configs.second;
            }
            Some("http") if is_loopback => {}
            _ => {
                return Err(Fault::Failed.because(
                    "the server's address is not an https:// URL",
                    "plain http is for loopback only",
                ));
            }
        }
        let agent = ureq::Agent::with_parts(
            config.build(),
            DefaultConnector::new(),
            AddressFirstResolver,
        );
        Ok(Self {
            agent,
            trust,
            second_tls,
            url: url.to_owned(),
            timeout,
        })
    }

    /// What stands before a route's path.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Sends a request. While the server says to come back later, this waits as told, for as
    /// long in all as one request may take.
    pub fn send(&self, request: &Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        with_patience(self.timeout, || {
            self.exchange_under_either_roots(request)
                .map_err(|error| self.explain(error))
        })
    }

    fn exchange_under_either_roots(
        &self,
        request: &Request<&[u8]>,
    ) -> std::result::Result<Response<Vec<u8>>, ureq::Error> {
        match (self.exchange(request.clone()), &self.second_tls) {
            (Err(error), Some(second)) if tls::is_unknown_issuer(&error) => {
                let again = self.agent.configure_request(request.clone());
                self.exchange(again.tls_config(second.clone()).build())
            }
            (outcome, _) => outcome,
        }
    }

    fn exchange(
        &self,
        request: Request<&[u8]>,
    ) -> std::result::Result<Response<Vec<u8>>, ureq::Error> {
        let limit = reply_limit(request.uri());
        let request = match held_for(request.uri().path()) {
            Duration::ZERO => request,
            held => self
                .agent
                .configure_request(request)
                .timeout_global(Some(self.timeout + held))
                .build(),
        };
        let response = if request.body().is_empty() {
            self.agent.run(request.map(drop))?
        } else {
            self.agent.run(request)?
        };
        let (parts, mut body) = response.into_parts();
        let bytes = body.with_config().limit(limit as u64).read_to_vec()?;
        Ok(Response::from_parts(parts, bytes))
    }

    fn explain(&self, error: ureq::Error) -> Error {
        let url = &self.url;
        match error {
            ureq::Error::BodyExceedsLimit(limit) => Fault::Integrity.because(
                format!(
                    "the server at {url} sent a reply past the limit of {} MiB",
                    limit >> 20
                ),
                "tell its operator",
            ),
            ureq::Error::Timeout(_) => Fault::Unreachable.because(
                format!("the server at {url} did not answer in time"),
                "check that it is running; on a slow link, set CAPY_TIMEOUT to more seconds",
            ),
            error => {
                let help = tls::help_to_connect(&error.to_string(), self.trust);
                Fault::Unreachable
                    .because(format!("cannot reach the server at {url}: {error}"), help)
            }
        }
    }
}

/// Skips the lookup for a host that is an IP address, because ureq starts a thread for each lookup.
#[derive(Debug)]
struct AddressFirstResolver;

impl Resolver for AddressFirstResolver {
    fn resolve(
        &self,
        uri: &Uri,
        config: &ureq::config::Config,
        timeout: NextTimeout,
    ) -> std::result::Result<ResolvedSocketAddrs, ureq::Error> {
        let Some(socket) = uri
            .authority()
            .and_then(|authority| authority.as_str().parse().ok())
        else {
            return DefaultResolver::default().resolve(uri, config, timeout);
        };
        let mut found = self.empty();
        found.push(socket);
        Ok(found)
    }
}

/// Repeats `exchange` while its reply says to come back later, as long as the waits fit in `time`.
pub fn with_patience<E>(
    time: Duration,
    mut exchange: impl FnMut() -> std::result::Result<Response<Vec<u8>>, E>,
) -> std::result::Result<Response<Vec<u8>>, E> {
    let deadline = Instant::now() + time;
    loop {
        let response = exchange()?;
        let patience = deadline.saturating_duration_since(Instant::now());
        match retry_after(&response).filter(|wait| *wait <= patience) {
            Some(wait) => std::thread::sleep(wait + jitter(wait / 4)),
            None => return Ok(response),
        }
    }
}

/// Runs `attempt` up to four times, with growing waits, while `may_pass` takes its outcome for a
/// failure that time may cure.
pub fn with_retries<T>(mut attempt: impl FnMut() -> T, may_pass: impl Fn(&T) -> bool) -> T {
    for wait in BACKOFF_MILLIS.map(Duration::from_millis) {
        let outcome = attempt();
        if !may_pass(&outcome) {
            return outcome;
        }
        std::thread::sleep(wait + jitter(wait / 2));
    }
    attempt()
}

/// A random time up to `most`, so that clients which failed together do not come back together.
pub(crate) fn jitter(most: Duration) -> Duration {
    let [random] = capy_core::random_bytes();
    most * u32::from(random) / u32::from(u8::MAX)
}

/// How long a busy server asks to be left alone.
fn retry_after(response: &Response<Vec<u8>>) -> Option<Duration> {
    if !matches!(response.status().as_u16(), 429 | 503) {
        return None;
    }
    let header = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    let seconds: u64 = header.trim().parse().ok()?;
    Some(Duration::from_secs(seconds.max(1)))
}
