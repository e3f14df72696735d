//! Stands between the CLI and a real server, to record what passes and to alter it.

use std::sync::{Arc, Mutex};

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use axum_server::tls_rustls::RustlsConfig;
use capy_core::wire::{PROOF_HEADER, TICKET_HEADER};
use serde_json::Value;

use super::{Api, Server};

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) headers: String,
    pub(crate) body: String,
}

impl Request {
    pub(crate) fn is_push(&self) -> bool {
        self.method == "POST" && self.path.ends_with("/revisions")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) body: String,
}

impl Reply {
    pub(crate) fn of(status: u16, body: Value) -> Self {
        Self {
            status,
            body: body.to_string(),
        }
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub(crate) fn edited(self, edit: impl FnOnce(&mut Value)) -> Self {
        let mut json = self.json();
        edit(&mut json);
        Self {
            body: json.to_string(),
            ..self
        }
    }
}

/// Gets each request, and a function that gives the real server's reply to it.
type Hook = dyn Fn(&Request, &dyn Fn() -> Reply) -> Reply + Send + Sync;

struct Shared {
    upstream: String,
    hook: Mutex<Option<Arc<Hook>>>,
    seen: Mutex<Vec<(Request, Reply)>>,
}

pub(crate) struct Proxy {
    pub(crate) url: String,
    shared: Arc<Shared>,
}

impl Proxy {
    pub(crate) fn before(server: &Server) -> Self {
        Self::to(&server.url, None)
    }

    /// Stands in for another service. `answer` also gets the mock's own URL.
    pub(crate) fn mock(answer: impl Fn(&Request, &str) -> Reply + Send + Sync + 'static) -> Self {
        Self::to("", None).answering(answer)
    }

    /// A mock on HTTPS, with the `cert.pem` and `key.pem` that are in `dir` now.
    #[cfg(target_os = "linux")]
    pub(crate) fn mock_with_tls(
        dir: &std::path::Path,
        answer: impl Fn(&Request, &str) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let pems = ["cert.pem", "key.pem"].map(|name| std::fs::read(dir.join(name)).unwrap());
        Self::to("", Some(pems)).answering(answer)
    }

    fn answering(self, answer: impl Fn(&Request, &str) -> Reply + Send + Sync + 'static) -> Self {
        let url = self.url.clone();
        self.intercept(move |request, _| answer(request, &url));
        self
    }

    /// `tls` is a certificate and its key, as PEM.
    fn to(upstream: &str, tls: Option<[Vec<u8>; 2]>) -> Self {
        let shared = Arc::new(Shared {
            upstream: upstream.into(),
            hook: Mutex::default(),
            seen: Mutex::default(),
        });
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        listener.set_nonblocking(true).unwrap();
        let router = axum::Router::new()
            .fallback(relay)
            .layer(DefaultBodyLimit::disable())
            .with_state(shared.clone());
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap();
            runtime.block_on(async {
                let Some([cert, key]) = tls else {
                    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
                    return axum::serve(listener, router).await;
                };
                let config = RustlsConfig::from_pem(cert, key).await.unwrap();
                let server = axum_server::from_tcp_rustls(listener, config).unwrap();
                server.serve(router.into_make_service()).await
            })
        });
        Self { url, shared }
    }

    pub(crate) fn intercept(
        &self,
        hook: impl Fn(&Request, &dyn Fn() -> Reply) -> Reply + Send + Sync + 'static,
    ) {
        *self.shared.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    /// Alters the replies to paths that contain `part`.
    pub(crate) fn alter(
        &self,
        part: &'static str,
        alter: impl Fn(Reply) -> Reply + Send + Sync + 'static,
    ) {
        self.intercept(move |request, real| {
            if request.path.contains(part) {
                alter(real())
            } else {
                real()
            }
        });
    }

    /// Intercepts the next push only.
    pub(crate) fn on_next_push(
        &self,
        hook: impl FnOnce(&dyn Fn() -> Reply) -> Reply + Send + 'static,
    ) {
        let hook = Mutex::new(Some(hook));
        self.intercept(move |request, real| {
            let hook = hook.lock().unwrap().take_if(|_| request.is_push());
            hook.map_or_else(real, |hook| hook(real))
        });
    }

    pub(crate) fn be_honest(&self) {
        *self.shared.hook.lock().unwrap() = None;
    }

    /// Everything that passed since the last call.
    pub(crate) fn take(&self) -> Vec<(Request, Reply)> {
        std::mem::take(&mut self.shared.seen.lock().unwrap())
    }
}

async fn relay(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> impl IntoResponse {
    let token = headers
        .get("authorization")
        .map(|header| header.to_str().unwrap()["Bearer ".len()..].to_owned());
    let mut warrants = Vec::new();
    for name in [TICKET_HEADER, PROOF_HEADER] {
        if let Some(secret) = headers.get(name) {
            warrants.push((name, secret.to_str().unwrap().to_owned()));
        }
    }
    let request = Request {
        method: method.to_string(),
        path: uri.to_string(),
        headers: format!("{headers:?}"),
        body,
    };
    let answer = move || {
        let api = Api {
            url: shared.upstream.clone(),
            token,
        };
        let warrants = Vec::from_iter(
            warrants
                .iter()
                .map(|(name, secret)| (*name, secret.as_str())),
        );
        let real = || {
            api.send_showing(
                &warrants,
                &request.method,
                &request.path,
                request.body.as_bytes(),
            )
        };
        let hook = shared.hook.lock().unwrap().clone();
        let reply = hook.map_or_else(real, |hook| hook(&request, &real));
        shared.seen.lock().unwrap().push((request, reply.clone()));
        reply
    };
    let reply = tokio::task::spawn_blocking(answer).await.unwrap();
    (
        StatusCode::from_u16(reply.status).unwrap(),
        [("location", "/redirected")],
        reply.body,
    )
}
