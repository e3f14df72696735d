//! Carries a request to the router: over HTTP, or within this process in local mode.

use std::time::Duration;

use capy_client::{Http, MAX_REPLY_BYTES, Trust};
use capy_core::Email;
use capy_core::wire::Credential;
use capy_server::Service;
use http::{Request, Response};
use tokio::runtime::Runtime;
use tower::ServiceExt;

use crate::error::{Error, Result};
use crate::home::Home;
use crate::server_url::ServerUrl;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum Transport {
    Http(Http),
    InProcess(InProcess),
}

pub(super) struct InProcess {
    service: Service,
    router: axum::Router,
    runtime: Runtime,
    timeout: Duration,
}

fn local_failure(error: impl std::fmt::Display) -> Error {
    Error::failed(format!("local mode: {error}"), "")
}

impl Transport {
    pub(super) fn open(home: &Home, address: &ServerUrl) -> Result<Self> {
        let timeout = capy_client::timeout(DEFAULT_TIMEOUT)?;
        Ok(match address {
            ServerUrl::Remote { url, .. } => Self::Http(Http::new(url, timeout, Trust::Pinned)?),
            ServerUrl::Local => Self::InProcess(InProcess::open(home, timeout)?),
        })
    }

    /// What stands before a route's path.
    pub(super) fn base(&self) -> &str {
        match self {
            Self::Http(http) => http.url(),
            Self::InProcess(_) => "",
        }
    }

    pub(super) fn send(&self, request: Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        match self {
            Self::Http(http) => Ok(http.send(&request)?),
            Self::InProcess(local) => {
                capy_client::with_patience(local.timeout, || local.send(request.clone()))
            }
        }
    }
}

impl InProcess {
    fn open(home: &Home, timeout: Duration) -> Result<Self> {
        if !home.local_data().exists() {
            home.prepare()?;
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .map_err(local_failure)?;
        let service = runtime
            .block_on(Service::open(&home.local_data()))
            .map_err(local_failure)?
            .for_its_owner();
        Ok(Self {
            router: service.router(),
            service,
            runtime,
            timeout,
        })
    }

    fn send(&self, request: Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        let limit = self.timeout + capy_client::held_for(request.uri().path());
        let timed = self
            .runtime
            .block_on(async { tokio::time::timeout(limit, self.route(request)).await });
        timed.map_err(|_| local_failure("the database did not answer in time"))?
    }

    async fn route(&self, request: Request<&[u8]>) -> Result<Response<Vec<u8>>> {
        let request = request.map(|body| axum::body::Body::from(body.to_vec()));
        let Ok(response) = self.router.clone().oneshot(request).await;
        let (parts, body) = response.into_parts();
        let body = axum::body::to_bytes(body, MAX_REPLY_BYTES)
            .await
            .map_err(local_failure)?;
        Ok(Response::from_parts(parts, body.into()))
    }

    /// In local mode the user is the operator, and so makes their own login code.
    pub(super) fn login_code(&self, email: &Email) -> Result<Credential> {
        self.runtime
            .block_on(self.service.login_code(email))
            .map_err(local_failure)
    }
}

impl Drop for InProcess {
    fn drop(&mut self) {
        self.runtime.block_on(self.service.close());
    }
}
