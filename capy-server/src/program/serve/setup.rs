//! Builds the service that the options of `serve` describe.

use std::net::SocketAddr;
use std::sync::Arc;

use super::recheck::Recheck;
use crate::auth::mail;
use crate::auth::oidc::{Oidc, Settings};
use crate::auth::passkey::WebAuthn;
use crate::auth::pipeline_tokens::Issuers;
use crate::http::Service;
use crate::model::limits::Limits;
use crate::model::relying_party::Approvers;
use crate::outside;
use crate::program::options::{LoginOpts, ServeOpts};
use crate::program::{Outcome, read_secret};
use crate::store::Need;

const BYTES_IN_MIB: i64 = 1 << 20;

pub(super) struct Opened {
    pub(super) service: Service,
    pub(super) recheck: Option<Recheck>,
    /// What the operator should know about the setup, to be logged once the server listens.
    pub(super) warnings: Vec<&'static str>,
}

/// Checks the settings, and only then opens the database and the wrap key, which may create or
/// migrate them.
pub(super) async fn open(opts: &ServeOpts, address: SocketAddr) -> Outcome<Opened> {
    let ServeOpts {
        storage,
        login,
        limits,
        ..
    } = opts;
    let mailer = match (&login.smtp_url, &login.mail_from) {
        (Some(url), Some(from)) => Some(mail::mailer(url, from.clone())?),
        _ => None,
    };
    let provider = provider(login)?.map(Arc::new);
    let approvers = approvers(opts, address)?;
    let wrap_key_file = storage.wrap_key_file()?;
    let issuers = Issuers::new(&login.pipeline_issuers)
        .map_err(|error| format!("--pipeline-issuers: {error}"))?;

    let mut store = storage.store(Need::Service).await?;
    store.limits = Limits {
        request_time: limits.request_timeout,
        org_bytes: i64::from(limits.org_storage) * BYTES_IN_MIB,
        session_seconds: login.session_lifetime.as_secs().cast_signed(),
        rechecks_sso: login.oidc_recheck.is_some(),
    };

    let mut warnings = Vec::new();
    if let Some(warning) = storage.interception_warning() {
        warnings.push(warning);
    }
    if wrap_key_file.path.exists() && store.wrap_key_ids().await?.is_empty() {
        warnings.push("the database is new, but the wrap key is not; if the old database was lost, stop and restore it");
    }

    let mut service = Service::on(store, wrap_key_file)
        .await?
        .with_org_creators(login.org_creators.clone());
    service.pipelines = Some(Arc::new(issuers));
    service.approvers = approvers;
    if let Some(provider) = &provider {
        service.provider = Some(provider.clone());
    }
    if let Some(mailer) = mailer {
        service = service.with_mailer(mailer);
    }
    let recheck = match (provider, login.oidc_recheck) {
        (Some(provider), Some(interval)) => Some(Recheck {
            service: service.clone(),
            provider,
            interval,
            busy: Arc::default(),
            outage_limit: login.oidc_outage_limit,
        }),
        _ => None,
    };
    Ok(Opened {
        service,
        recheck,
        warnings,
    })
}

/// A server on loopback is taken to be reached as `localhost`, unless a proxy stands before it.
fn approvers(opts: &ServeOpts, address: SocketAddr) -> Outcome<Approvers> {
    let url = match &opts.public_url {
        Some(url) => url.clone(),
        None if address.ip().is_loopback() && opts.trusted_proxies.is_empty() => {
            let scheme = if opts.tls_cert.is_some() {
                "https"
            } else {
                "http"
            };
            format!("{scheme}://localhost:{}", address.port())
        }
        None => return Ok(Approvers::Nobody),
    };
    let party = WebAuthn::new(&url).map_err(|rule| format!("--public-url: {rule}"))?;
    Ok(Approvers::People(Arc::new(party)))
}

fn provider(login: &LoginOpts) -> Outcome<Option<Oidc>> {
    let (Some(issuer), Some(client_id)) = (&login.oidc_issuer, &login.oidc_client_id) else {
        return Ok(None);
    };
    outside::client(issuer).map_err(|error| format!("--oidc-issuer: {error}"))?;
    if let Some(url) = &login.oidc_device_endpoint {
        outside::client(url).map_err(|error| format!("--oidc-device-endpoint: {error}"))?;
    }
    let secret_file = login.oidc_client_secret_file.as_deref();
    let settings = Settings {
        issuer: openidconnect::IssuerUrl::new(issuer.clone())?,
        client_id: client_id.clone(),
        client_secret: read_secret(secret_file, &["CAPY_OIDC_CLIENT_SECRET"])?,
        device_endpoint: login.oidc_device_endpoint.clone(),
        redirect_uri: login.oidc_redirect_uri.clone(),
        rechecks: login.oidc_recheck.is_some(),
        trusted_domains: login.oidc_trusted_domains.clone(),
    };
    Ok(Some(Oidc::new(settings)))
}
