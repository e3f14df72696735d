//! Opens the database and the wrap key that the options name.

use std::fs::File;
use std::path::Path;

use axum::http::HeaderValue;

use super::options::StorageOpts;
use super::{Outcome, read_secret};
use crate::keys::sealer::Sealer;
use crate::keys::transit::Transit;
use crate::keys::wrap_key_file::WrapKeyFile;
use crate::model::error::{Error, Fault};
use crate::outside;
use crate::store::data_dir::{DataDir, WRAP_KEY, create_private_dir, open_private};
use crate::store::{Database, Need, Store};

/// The parameters of a database's URL that sqlx knows. Others are refused, since sqlx would ignore
/// them and log their values, which may be passwords.
#[rustfmt::skip]
const URL_PARAMETERS: [&str; 18] = [
    "sslmode", "ssl-mode", "sslrootcert", "ssl-root-cert", "ssl-ca", "sslcert", "ssl-cert", "sslkey", "ssl-key",
    "statement-cache-capacity", "host", "hostaddr", "port", "dbname", "user", "password", "application_name", "options",
];

impl StorageOpts {
    /// The `--data` folder. It may be left out only with PostgreSQL and `--wrap-key-file`, and
    /// nothing is kept in it then.
    fn dir(&self) -> &Path {
        self.data.as_deref().unwrap_or(Path::new(""))
    }

    pub(super) fn postgres(&self) -> Outcome<Option<Database>> {
        let Some(url) = &self.database_url else {
            return Ok(None);
        };
        // The URL is not repeated, since it may hold a password.
        let parsed = url::Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"));
        let parsed = parsed.ok_or("the database's URL is malformed; give postgres://USER:PASSWORD@HOST/NAME, or none for SQLite")?;
        if parsed
            .query_pairs()
            .any(|(name, _)| !URL_PARAMETERS.contains(&&*name))
        {
            return Err(format!(
                "the database's URL has an unknown parameter; the known ones are {}",
                URL_PARAMETERS.join(", ")
            )
            .into());
        }
        Ok(Some(Database::Postgres {
            url: url.clone().into(),
            connections: self.database_connections,
        }))
    }

    /// A warning, if the connection to another machine's PostgreSQL could be intercepted.
    pub(super) fn interception_warning(&self) -> Option<&'static str> {
        let url = url::Url::parse(self.database_url.as_ref()?).ok()?;
        let host = url.host_str()?;
        // The host of a Unix socket is its path, percent-encoded.
        let is_local = capy_client::is_loopback(host) || host.starts_with('%');
        let is_verified = url.query_pairs().any(|(_, mode)| mode == "verify-full")
            || std::env::var("PGSSLMODE").is_ok_and(|mode| mode == "verify-full");
        if is_local || is_verified {
            return None;
        }
        Some("the database's identity is not checked; add ?sslmode=verify-full to its URL")
    }

    pub(super) async fn sqlite(&self) -> Result<Store, Error> {
        let dir = DataDir::lock(self.dir())?;
        Ok(Store::open(&Database::Sqlite(dir.database()?)).await?)
    }

    /// Opens the database, which may be new.
    pub(super) async fn store(&self, need: Need) -> Outcome<Store> {
        Ok(match self.postgres()? {
            Some(database) => Store::open_for(&database, need)
                .await
                .map_err(Error::from)?,
            None => self.sqlite().await?,
        })
    }

    /// Opens a database that a server has used. It does not migrate, so an older server can go on with it.
    pub(super) async fn existing_store(&self) -> Outcome<Store> {
        let database = match self.postgres()? {
            Some(database) => database,
            None => {
                DataDir::require_existing(self.dir())?;
                let dir = DataDir::lock(self.dir())?;
                Database::Sqlite(dir.database()?)
            }
        };
        let store = Store::connect(&database).await.map_err(Error::from)?;
        let has_no_tables = store.version().await.map_err(Error::from)? == 0;
        if has_no_tables || store.wrap_key_ids().await?.is_empty() {
            return Err(Error::from(Fault::NoData("the database".into())).into());
        }
        Ok(store)
    }

    fn transit(&self) -> Outcome<Option<Transit>> {
        let (Some(url), Some(key)) = (&self.transit_url, &self.transit_key) else {
            return Ok(None);
        };
        // The name becomes part of a URL's path.
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if key.is_empty() || !key.bytes().all(is_allowed) {
            return Err("the Transit key's name must be letters, digits, `.`, `_` or `-`".into());
        }
        let file = self.transit_token_file.clone();
        let token = move || transit_token(file.as_deref());
        // A missing token is reported here, and not only when Transit is first called.
        token()?;
        let http = outside::pinned_client(url.trim_end_matches('/'))
            .map_err(|error| format!("--transit-url: {error}"))?;
        Ok(Some(Transit::new(http, key.clone(), Box::new(token))))
    }

    pub(super) fn wrap_key_file(&self) -> Outcome<WrapKeyFile> {
        // The first one seals, so with both set a rotation moves the file from Transit to KMS.
        let mut sealers = Vec::new();
        if let Some(key) = &self.aws_kms_key {
            sealers.push(aws_kms(key.clone())?);
        }
        if let Some(transit) = self.transit()? {
            sealers.push(Box::new(transit));
        }
        let path = self
            .wrap_key_file
            .clone()
            .unwrap_or_else(|| self.dir().join(WRAP_KEY));
        Ok(WrapKeyFile { path, sealers })
    }

    /// The file that each server on the SQLite database holds a shared lock on.
    pub(super) fn serving_lock(&self) -> Result<File, Error> {
        create_private_dir(self.dir())?;
        open_private(&self.dir().join("serve.lock"))
    }
}

fn transit_token(file: Option<&Path>) -> Result<HeaderValue, String> {
    let variables = ["CAPY_TRANSIT_TOKEN", "BAO_TOKEN", "VAULT_TOKEN"];
    let token = read_secret(file, &variables).map_err(|error| error.to_string())?;
    let header = token.and_then(|token| HeaderValue::from_str(&token).ok());
    header.ok_or_else(|| {
        "Transit takes a token; set CAPY_TRANSIT_TOKEN, or pass --transit-token-file".into()
    })
}

#[cfg(feature = "aws-kms")]
fn aws_kms(key: String) -> Outcome<Box<dyn Sealer>> {
    Ok(Box::new(crate::keys::aws_kms::AwsKms::new(key)))
}

#[cfg(not(feature = "aws-kms"))]
fn aws_kms(_: String) -> Outcome<Box<dyn Sealer>> {
    Err("this capy-server was built without AWS KMS; install it with `--features aws-kms`".into())
}
