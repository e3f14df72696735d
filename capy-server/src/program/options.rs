//! The command line. Each setting is a flag or a variable.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use capy_core::Email;
use capy_core::OrgId;
use capy_core::wire::LoopbackUri;
use clap::{Args, Parser, ValueEnum};
use ipnet::IpNet;

use crate::model::policy::AddressPattern;

/// The sync server of Capy for Cargo. It cannot read what it stores.
#[derive(Parser)]
#[command(name = "capy-server", version, max_term_width = 100)]
pub(super) enum Command {
    /// Serve HTTP or HTTPS
    Serve(Box<ServeOpts>),
    /// Print a code that logs one address in, once, within 15 minutes
    LoginCode {
        /// The address to log in
        email: Email,
        #[command(flatten)]
        storage: StorageOpts,
    },
    /// Copy the database to a new file, also while it is served. The wrap key is not in it
    Backup {
        /// The file to write
        file: PathBuf,
        #[command(flatten)]
        storage: StorageOpts,
    },
    /// Replace the database with a backup, and list who and what has access again
    Restore {
        /// The file that `backup` wrote
        file: PathBuf,
        /// Replace a database that has data
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        storage: StorageOpts,
    },
    /// Move a stopped SQLite server's data to the empty database at --database-url
    MoveData(StorageOpts),
    /// Add a wrap key for all that is wrapped from the next start on, and seal the file if Transit or KMS is set
    RotateWrapKey(StorageOpts),
    /// Drop the old wrap keys that nothing uses, and list what still uses the others
    RetireWrapKeys {
        /// Drop them, although earlier backups need them
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        storage: StorageOpts,
    },
    /// Drop an org's passkeys, and the proof of its phrase, so that an owner can register the right one
    ResetProof {
        /// The org's id, as in its Cargo.toml
        org: OrgId,
        #[command(flatten)]
        storage: StorageOpts,
    },
    /// Print the OpenAPI document
    Openapi,
}

/// Where the database and the wrap key are.
#[derive(Args)]
#[command(next_help_heading = "Data")]
pub(super) struct StorageOpts {
    /// The folder for the SQLite database and the wrap key
    #[arg(long, value_name = "DIR", env = "CAPY_DATA", required_unless_present_all = ["database_url", "wrap_key_file"])]
    pub(super) data: Option<PathBuf>,
    /// A postgres:// database, in place of SQLite. Give one with a password through the variable
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_DATABASE_URL",
        hide_env_values = true
    )]
    pub(super) database_url: Option<String>,
    /// The most connections to PostgreSQL from this replica
    #[arg(long, value_name = "N", env = "CAPY_DATABASE_CONNECTIONS", default_value = "10", value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(super) database_connections: u32,
    /// The wrap key's file [default: wrap.key in DIR]
    #[arg(
        long,
        value_name = "FILE",
        env = "CAPY_WRAP_KEY_FILE",
        hide_env_values = true
    )]
    pub(super) wrap_key_file: Option<PathBuf>,
    /// The OpenBao or Vault Transit engine that seals that file, such as https://bao.example.com/v1/transit
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_TRANSIT_URL",
        requires = "transit_key"
    )]
    pub(super) transit_url: Option<String>,
    /// The name of the key there
    #[arg(
        long,
        value_name = "NAME",
        env = "CAPY_TRANSIT_KEY",
        requires = "transit_url"
    )]
    pub(super) transit_key: Option<String>,
    /// A file with its token, which is read at each use [default: CAPY_TRANSIT_TOKEN, BAO_TOKEN or VAULT_TOKEN]
    #[arg(
        long,
        value_name = "FILE",
        env = "CAPY_TRANSIT_TOKEN_FILE",
        hide_env_values = true
    )]
    pub(super) transit_token_file: Option<PathBuf>,
    /// The key in AWS KMS that seals that file: its ARN, id or alias. It takes the `aws-kms` feature
    #[arg(long, value_name = "KEY", env = "CAPY_AWS_KMS_KEY")]
    pub(super) aws_kms_key: Option<String>,
}

#[derive(Args)]
pub(super) struct ServeOpts {
    /// Where to listen; port 0 picks a free one
    #[arg(
        long,
        value_name = "ADDR",
        env = "CAPY_LISTEN",
        default_value = "127.0.0.1:8420"
    )]
    pub(super) listen: String,
    /// The URL at which people reach this server, for the page of approvals. Passkeys are tied to its host [default: localhost, on loopback]
    #[arg(long, value_name = "URL", env = "CAPY_PUBLIC_URL")]
    pub(super) public_url: Option<String>,
    /// Serve HTTPS with this PEM certificate chain. SIGHUP reads it again
    #[arg(long, value_name = "FILE", env = "CAPY_TLS_CERT", requires = "tls_key")]
    pub(super) tls_cert: Option<PathBuf>,
    /// The file with its PEM private key
    #[arg(
        long,
        value_name = "FILE",
        env = "CAPY_TLS_KEY",
        requires = "tls_cert",
        hide_env_values = true
    )]
    pub(super) tls_key: Option<PathBuf>,
    /// The addresses or networks whose X-Forwarded-For is believed
    #[arg(long, value_name = "NETWORKS", env = "CAPY_TRUSTED_PROXIES", value_delimiter = ',', value_parser = network)]
    pub(super) trusted_proxies: Vec<IpNet>,
    /// Where to serve Prometheus metrics, at /metrics [default: nowhere]
    #[arg(long, value_name = "ADDR", env = "CAPY_METRICS_LISTEN")]
    pub(super) metrics_listen: Option<String>,
    /// How to write the log on stderr
    #[arg(
        long,
        value_name = "FORMAT",
        env = "CAPY_LOG_FORMAT",
        default_value = "text"
    )]
    pub(super) log_format: LogFormat,
    /// `warn` leaves out the line for each request
    #[arg(long, value_name = "LEVEL", env = "CAPY_LOG_LEVEL", default_value = "info", value_parser = ["info", "warn"])]
    pub(super) log_level: String,
    #[command(flatten)]
    pub(super) storage: StorageOpts,
    #[command(flatten)]
    pub(super) login: LoginOpts,
    #[command(flatten)]
    pub(super) limits: LimitOpts,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Logging in")]
pub(super) struct LoginOpts {
    /// Who may create an org: addresses, @domains or * [default: anyone with a session]
    #[arg(
        long,
        value_name = "PATTERNS",
        value_delimiter = ',',
        env = "CAPY_ORG_CREATORS"
    )]
    pub(super) org_creators: Vec<AddressPattern>,
    /// The mail server for login codes. Give one with a password through the variable
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_SMTP_URL",
        hide_env_values = true,
        requires = "mail_from"
    )]
    pub(super) smtp_url: Option<String>,
    /// The sender of those mails
    #[arg(
        long,
        value_name = "ADDRESS",
        env = "CAPY_MAIL_FROM",
        requires = "smtp_url"
    )]
    pub(super) mail_from: Option<lettre::message::Mailbox>,
    /// The OpenID Connect provider for single sign-on, exactly as its tokens name it
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_OIDC_ISSUER",
        requires = "oidc_client_id"
    )]
    pub(super) oidc_issuer: Option<String>,
    /// This server's client there
    #[arg(
        long,
        value_name = "ID",
        env = "CAPY_OIDC_CLIENT_ID",
        requires = "oidc_issuer"
    )]
    pub(super) oidc_client_id: Option<String>,
    /// A file with that client's secret, if it has one [default: CAPY_OIDC_CLIENT_SECRET]
    #[arg(
        long,
        value_name = "FILE",
        env = "CAPY_OIDC_CLIENT_SECRET_FILE",
        hide_env_values = true
    )]
    pub(super) oidc_client_secret_file: Option<PathBuf>,
    /// The provider's device endpoint, for one that does not publish it, such as GitLab
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_OIDC_DEVICE_ENDPOINT",
        requires = "oidc_issuer"
    )]
    pub(super) oidc_device_endpoint: Option<String>,
    /// The client's redirect URI, such as http://127.0.0.1/callback, for logins in a browser [default: only the device flow]
    #[arg(
        long,
        value_name = "URI",
        env = "CAPY_OIDC_REDIRECT_URI",
        requires = "oidc_issuer"
    )]
    pub(super) oidc_redirect_uri: Option<LoopbackUri>,
    /// Ask the provider about each person this often, such as 1h, and end their sessions if it refuses [default: only at login]
    #[arg(long, value_name = "TIME", env = "CAPY_OIDC_RECHECK", requires = "oidc_issuer", value_parser = span)]
    pub(super) oidc_recheck: Option<Duration>,
    /// How long the provider may give no answer to that, before their sessions end
    #[arg(long, value_name = "TIME", env = "CAPY_OIDC_OUTAGE_LIMIT", default_value = "3d", value_parser = span)]
    pub(super) oidc_outage_limit: Duration,
    /// Domains whose addresses are believed without `email_verified`. Safe only if users cannot choose theirs
    #[arg(long, value_name = "DOMAINS", env = "CAPY_OIDC_TRUSTED_DOMAINS", value_delimiter = ',', requires = "oidc_issuer", value_parser = domain)]
    pub(super) oidc_trusted_domains: Vec<AddressPattern>,
    /// The OpenID Connect issuers of pipelines that deploy codes may be bound to, exactly as their tokens name them
    #[arg(
        long,
        value_name = "URLS",
        env = "CAPY_PIPELINE_ISSUERS",
        value_delimiter = ','
    )]
    pub(super) pipeline_issuers: Vec<String>,
    /// How long a new session lasts
    #[arg(long, value_name = "TIME", env = "CAPY_SESSION_LIFETIME", default_value = "90d", value_parser = span)]
    pub(super) session_lifetime: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitOpts {
    /// Requests a second from one address, with bursts of five times as many; 0 for no limit
    #[arg(
        long,
        value_name = "N",
        env = "CAPY_RATE_LIMIT",
        default_value = "1000"
    )]
    pub(super) rate_limit: u16,
    /// Logins a minute from one address, likewise
    #[arg(
        long,
        value_name = "N",
        env = "CAPY_LOGIN_RATE_LIMIT",
        default_value = "120"
    )]
    pub(super) login_rate_limit: u16,
    /// How long one request may take, with its body
    #[arg(long, value_name = "TIME", env = "CAPY_REQUEST_TIMEOUT", default_value = "5m", value_parser = span)]
    pub(super) request_timeout: Duration,
    /// How long a connection may stay idle. Keep it above the balancer's own limit
    #[arg(long, value_name = "TIME", env = "CAPY_IDLE_TIMEOUT", default_value = "75s", value_parser = span)]
    pub(super) idle_timeout: Duration,
    /// How much history one org may store, in MiB
    #[arg(long, value_name = "MIB", env = "CAPY_ORG_STORAGE", default_value = "10240", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) org_storage: u32,
    /// Delete audit events that are older than this, such as 365d [default: never]
    #[arg(long, value_name = "TIME", env = "CAPY_AUDIT_RETENTION", value_parser = span)]
    pub(super) audit_retention: Option<Duration>,
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    if let Ok(network) = text.parse() {
        return Ok(network);
    }
    text.parse::<IpAddr>()
        .map(IpNet::from)
        .map_err(|_| "give an address, or a network such as 10.0.0.0/8")
}

fn domain(text: &str) -> Result<AddressPattern, &'static str> {
    let help = "give a domain, such as example.com";
    if text.contains('*') {
        return Err(help);
    }
    let domain = text.trim().trim_start_matches('@');
    format!("@{domain}").parse().map_err(|_| help)
}

fn span(text: &str) -> Result<Duration, &'static str> {
    let allowed_seconds = 1..=u64::from(u32::MAX);
    match humantime::parse_duration(text) {
        Ok(span) if allowed_seconds.contains(&span.as_secs()) => Ok(span),
        _ => Err("give a time from 1s to 100y, such as 30d"),
    }
}
