//! `serve`: listens until it is told to stop, and then finishes what it has begun.

mod recheck;
mod setup;
mod signals;
mod tls;

use std::fs::File;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use axum::{Router, middleware};
use axum_server::accept::NoDelayAcceptor;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use axum_server::{Handle, Server};
use hyper_util::rt::TokioTimer;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::options::{LogFormat, ServeOpts, StorageOpts};
use super::{Outcome, unless_silent};
use crate::http::Service;
use crate::http::metrics::Metrics;
use crate::http::middleware::network::{NetworkState, limit_and_log};
use crate::store::Store;
use setup::Opened;

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stop waits for the requests that have begun, and then again for the audit events.
const GRACE: Duration = Duration::from_secs(25);
const TIDY_EVERY: Duration = Duration::from_secs(60);
const MAX_HEADER_BYTES: usize = 64 << 10;

pub(super) async fn run(opts: ServeOpts) -> Outcome {
    start_logging(&opts);
    // Each waiting request is a connection, and many systems start a process with room for 1,024.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let listener = bind(&opts.listen, "--listen")?;
    let metrics_listener = match &opts.metrics_listen {
        Some(address) => Some(bind(address, "--metrics-listen")?),
        None => None,
    };
    let tls = match (&opts.tls_cert, &opts.tls_key) {
        (Some(cert), Some(key)) => Some(tls::load(cert, key).await?),
        _ => None,
    };
    let _serving = lock_for_serving(&opts.storage)?;
    let Opened {
        service,
        recheck,
        warnings,
    } = unless_silent(setup::open(&opts, listener.local_addr()?)).await?;
    // Without a handler, a log rotation's SIGHUP would end the process.
    #[cfg(unix)]
    let _hangups = signals::hangups()?;

    let (metrics, metrics_router) = Metrics::new(&service);
    let network = Arc::new(NetworkState::new(
        opts.trusted_proxies.clone(),
        opts.limits.rate_limit,
        opts.limits.login_rate_limit,
        metrics,
    ));
    let network_layer = middleware::from_fn_with_state(network.clone(), limit_and_log);
    let router = service.router().layer(network_layer);

    let stop = signals::stop()?;
    announce(&opts, listener.local_addr()?, tls.as_ref());
    for warning in warnings {
        tracing::warn!("{warning}");
    }

    let idle = opts.limits.idle_timeout;
    if let Some(listener) = metrics_listener {
        tracing::info!("metrics at http://{}/metrics", listener.local_addr()?);
        tokio::spawn(listen(listener, None, Handle::new(), metrics_router, idle));
    }
    tokio::spawn(service.store.clone().follow_the_primary());
    tokio::spawn(tidy(service.clone(), network, opts.limits.audit_retention));
    let rechecking = recheck.as_ref().map(|recheck| recheck.busy.clone());
    if let Some(recheck) = recheck {
        tokio::spawn(recheck.run());
    }
    let handle = Handle::new();
    tokio::spawn(shut_down_after(stop, handle.clone(), service.store.clone()));

    listen(listener, tls, handle, router, idle).await?;
    // A refresh token that has been used is lost unless its successor is stored.
    let _no_more_rechecks = match &rechecking {
        Some(busy) => tokio::time::timeout(GRACE, busy.lock()).await.ok(),
        None => None,
    };
    close(&service).await
}

fn start_logging(opts: &ServeOpts) {
    let level = if opts.log_level == "warn" {
        Level::WARN
    } else {
        Level::INFO
    };
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .with_max_level(level);
    // The AWS SDK is silenced, since it logs where it looks for credentials and what it finds there.
    // So is WebAuthn, whose errors repeat what a stranger sent.
    let filter = Targets::new()
        .with_default(level)
        .with_target("aws", LevelFilter::OFF)
        .with_target("webauthn_rs", LevelFilter::OFF);
    match opts.log_format {
        LogFormat::Text => log.finish().with(filter).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(filter).init(),
    }
}

/// On SQLite, takes the shared lock that keeps `move-data` from running under a live server.
fn lock_for_serving(storage: &StorageOpts) -> Outcome<Option<File>> {
    if storage.database_url.is_some() {
        return Ok(None);
    }
    let file = storage.serving_lock()?;
    file.lock_shared()?;
    Ok(Some(file))
}

fn bind(address: &str, flag: &str) -> Outcome<TcpListener> {
    let listener = TcpListener::bind(address).map_err(|error| {
        format!("cannot listen on {address}: {error}; pass another HOST:PORT with {flag}")
    })?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Logs where the server listens, and warns if no client could use that address.
fn announce(opts: &ServeOpts, address: SocketAddr, tls: Option<&RustlsConfig>) {
    let scheme = if tls.is_some() { "https" } else { "http" };
    tracing::info!("listening on {scheme}://{address}");
    if tls.is_none() && opts.trusted_proxies.is_empty() && !address.ip().is_loopback() {
        tracing::warn!(
            "clients refuse plain HTTP from another machine; pass --tls-cert, or name the TLS proxy with --trusted-proxies"
        );
    }
}

async fn listen(
    listener: TcpListener,
    tls: Option<RustlsConfig>,
    handle: Handle<SocketAddr>,
    router: Router,
    idle: Duration,
) -> io::Result<()> {
    let mut server = Server::<SocketAddr>::from_listener(listener.try_into()?)
        .handle(handle)
        .http1_only()
        .first_request_timeout(idle);
    server
        .http_builder()
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(idle)
        .max_buf_size(MAX_HEADER_BYTES);
    // Without `with_state`, each connection would build the routes anew.
    let app = router
        .with_state(())
        .into_make_service_with_connect_info::<SocketAddr>();
    match tls {
        Some(tls) => {
            let acceptor = RustlsAcceptor::new(tls)
                .handshake_timeout(TLS_HANDSHAKE_TIMEOUT)
                .acceptor(NoDelayAcceptor::new());
            server.acceptor(acceptor).serve(app).await
        }
        None => server.acceptor(NoDelayAcceptor::new()).serve(app).await,
    }
}

/// Keeps dropping what has expired: idle rate limits, the shares of dead codes, blobs that no
/// revision came to name, and old audit events.
async fn tidy(service: Service, network: Arc<NetworkState>, retention: Option<Duration>) {
    loop {
        network.forget_the_idle();
        let settle = async { Ok(service.store.settle_all_lapses().await?) };
        if let Err(error) = unless_silent(settle).await {
            tracing::error!(%error, "members whose end date has come could not be removed");
        }
        let erase = async { Ok(service.store.erase_dead_codes().await?) };
        if let Err(error) = unless_silent(erase).await {
            tracing::error!(%error, "the shares of dead codes could not be erased");
        }
        let collect = async { Ok(service.store.collect_blobs().await?) };
        if let Err(error) = unless_silent(collect).await {
            tracing::error!(%error, "unused blobs could not be deleted");
        }
        if let Some(retention) = retention {
            let forget = async { Ok(service.store.forget_events(retention).await?) };
            match unless_silent(forget).await {
                Ok(0) => {}
                Ok(events) => tracing::info!(events, "deleted old audit events"),
                Err(error) => tracing::error!(%error, "old audit events could not be deleted"),
            }
        }
        tokio::time::sleep(TIDY_EVERY).await;
    }
}

async fn shut_down_after(stop: impl Future<Output = ()>, handle: Handle<SocketAddr>, store: Store) {
    stop.await;
    tracing::info!("stopping");
    // Watchers are answered at once, or each would hold the stop up until its wait ends.
    store.end_waits();
    handle.graceful_shutdown(Some(GRACE));
}

/// Writes the last audit events, and fails if any are lost.
async fn close(service: &Service) -> Outcome {
    let timed_out = tokio::time::timeout(GRACE, service.close()).await.is_err();
    let lost = service.audit.waiting();
    if timed_out || lost > 0 {
        return Err(
            format!("the database failed at the stop, and {lost} audit events are lost").into(),
        );
    }
    Ok(())
}
