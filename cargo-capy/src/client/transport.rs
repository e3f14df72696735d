//! Carries a request to the router: over HTTP, or within this process in local mode.

use std::sync::Arc;
use std::time::Duration;

use capy_core::Email;
use capy_core::wire::Credential;
use capy_server::Service;
use http::{Request, Response};
use tokio::runtime::Runtime;
use tower::ServiceExt;
use ureq::tls::{RootCerts, TlsConfig};

use crate::address::Address;
use crate::failure::{Exit, Failure, Result};
use crate::home::Home;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest reply is a blob. This stops a server that answers without end.
const MAX_REPLY_BYTES: usize = capy_core::MAX_FILE_BYTES + 1;

pub(super) enum Transport {
    Http { agent: ureq::Agent, url: String },
    InProcess(InProcess),
}

pub(super) struct InProcess {
    service: Service,
    router: axum::Router,
    runtime: Runtime,
    timeout: Duration,
}

fn timeout() -> Result<Duration> {
    let Some(text) = std::env::var_os("CAPY_TIMEOUT").filter(|text| !text.is_empty()) else {
        return Ok(DEFAULT_TIMEOUT);
    };
    let seconds =
        text.to_str().and_then(|text| text.parse::<u16>().ok()).filter(|seconds| *seconds > 0);
    let invalid = || {
        Exit::Usage
            .because("CAPY_TIMEOUT is not a number of seconds", "set it to one from 1 to 65535")
    };
    Ok(Duration::from_secs(seconds.ok_or_else(invalid)?.into()))
}

fn local_failure(error: impl std::fmt::Display) -> Failure {
    Exit::Failed.because(format!("local mode: {error}"), "")
}

impl Transport {
    pub(super) fn open(home: &Home, address: &Address) -> Result<Self> {
        let timeout = timeout()?;
        let Address::Remote { url, is_loopback } = address else {
            if !home.local_data().exists() {
                home.prepare()?;
            }
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .build()
                .map_err(local_failure)?;
            let service =
                runtime.block_on(Service::open(&home.local_data())).map_err(local_failure)?;
            return Ok(Self::InProcess(InProcess {
                router: service.router(),
                service,
                runtime,
                timeout,
            }));
        };
        let mut config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_global(Some(timeout))
            .timeout_connect(Some(timeout.min(CONNECT_TIMEOUT)))
            .user_agent(concat!("cargo-capy/", env!("CARGO_PKG_VERSION")));
        if *is_loopback {
            config = config.proxy(None);
        }
        if url.starts_with("https:") {
            // What is sent is tokens that expire and AES ciphertext, so a recording gains nothing
            // from a quantum computer. ring builds in a fraction of the alternative's time.
            #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
            let provider = Arc::new(rustls::crypto::ring::default_provider());
            let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier);
            config = config.tls_config(tls.unversioned_rustls_crypto_provider(provider).build());
        }
        Ok(Self::Http { agent: config.build().new_agent(), url: url.clone() })
    }

    /// What stands before a route's path.
    pub(super) fn base(&self) -> &str {
        match self {
            Self::Http { url, .. } => url,
            Self::InProcess(_) => "",
        }
    }

    pub(super) fn send(&self, request: Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        match self {
            Self::Http { agent, url } => send_http(agent, request).map_err(|error| match error {
                ureq::Error::BodyExceedsLimit(_) => Exit::Integrity.because(
                    format!("the server at {url} sent a reply past the limit of 16 MiB"),
                    "tell its operator",
                ),
                ureq::Error::Timeout(_) => Exit::Unreachable.because(
                    format!("the server at {url} did not answer in time"),
                    "check that it is running; on a slow link, set CAPY_TIMEOUT to more seconds",
                ),
                error => Exit::Unreachable.because(
                    format!("cannot reach the server at {url}: {error}"),
                    "check that it is running, and that this is its address",
                ),
            }),
            Self::InProcess(local) => local.send(request),
        }
    }
}

fn send_http(
    agent: &ureq::Agent,
    request: Request<&[u8]>,
) -> std::result::Result<Response<Vec<u8>>, ureq::Error> {
    let response = match request.body().is_empty() {
        true => agent.run(request.map(drop)),
        false => agent.run(request),
    };
    let (parts, mut body) = response?.into_parts();
    Ok(Response::from_parts(parts, body.with_config().limit(MAX_REPLY_BYTES as u64).read_to_vec()?))
}

impl InProcess {
    fn send(&self, request: Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        let exchange = async {
            let request = request.map(|body| axum::body::Body::from(body.to_vec()));
            let Ok(response) = self.router.clone().oneshot(request).await;
            let (parts, body) = response.into_parts();
            let body = axum::body::to_bytes(body, MAX_REPLY_BYTES).await.map_err(local_failure)?;
            Ok(Response::from_parts(parts, body.into()))
        };
        let timed =
            self.runtime.block_on(async { tokio::time::timeout(self.timeout, exchange).await });
        timed.map_err(|_| local_failure("the database did not answer in time"))?
    }

    /// In local mode the user is the operator, and so makes their own login code.
    pub(super) fn login_code(&self, email: &Email) -> Result<Credential> {
        self.runtime.block_on(self.service.login_code(email)).map_err(local_failure)
    }
}

impl Drop for InProcess {
    fn drop(&mut self) {
        self.runtime.block_on(self.service.close());
    }
}
