//! The state that all handlers share, which is also the crate's way in.

use std::path::Path;
use std::sync::Arc;

use capy_core::Email;
use capy_core::wire::Credential;

use super::error::ApiResult;
use super::routes;
use crate::audit::AuditWriter;
use crate::auth::Mailer;
use crate::auth::credential::new_login_code;
use crate::auth::pipeline::Pipelines;
use crate::auth::sso::Provider;
use crate::keys::local_unlock;
use crate::keys::wrap_key_cache::WrapKeyCache;
use crate::keys::wrap_key_file::WrapKeyFile;
use crate::model::error::Error;
use crate::model::policy::AddressPattern;
use crate::model::relying_party::Approvers;
use crate::store::data_dir::{DataDir, WRAP_KEY};
use crate::store::{CodeDelivery, Database, Store};

/// A server's database and wrap key, ready to answer requests. Clones share them.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// let service = capy_server::Service::open(dir.path()).await?;
/// let app = axum::Router::new().nest("/capy", service.router());
/// # use tower::ServiceExt;
/// let request = axum::http::Request::get("/capy/healthz").body(axum::body::Body::empty())?;
/// assert_eq!(app.oneshot(request).await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Service {
    pub(crate) store: Store,
    pub(crate) audit: Arc<AuditWriter>,
    pub(crate) wrap_keys: Arc<WrapKeyCache>,
    pub(super) org_creators: Arc<[AddressPattern]>,
    pub(super) mailer: Option<Arc<Mailer>>,
    pub(crate) provider: Option<Arc<dyn Provider>>,
    pub(crate) pipelines: Option<Arc<dyn Pipelines>>,
    pub(crate) approvers: Approvers,
}

impl Service {
    /// Opens the data in `dir`, and makes the folder, the database and the wrap key if it is new.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// capy_server::Service::open(dir.path()).await?;
    /// assert!(dir.path().join("wrap.key").exists());
    /// # Ok(()) }
    /// ```
    pub async fn open(dir: &Path) -> Result<Self, Error> {
        let data_dir = DataDir::lock(dir)?;
        let store = Store::open(&Database::Sqlite(data_dir.database()?)).await?;
        local_unlock::record_waiting(dir, &store).await;
        Self::on(store, WrapKeyFile::bare(dir.join(WRAP_KEY))).await
    }

    pub(crate) async fn on(store: Store, wrap_key_file: WrapKeyFile) -> Result<Self, Error> {
        let wrap_keys = Arc::new(WrapKeyCache::open(store.clone(), wrap_key_file).await?);
        let audit = AuditWriter::new(store.clone());
        Ok(Self {
            store,
            audit,
            wrap_keys,
            org_creators: Arc::default(),
            mailer: None,
            provider: None,
            pipelines: None,
            approvers: Approvers::Nobody,
        })
    }

    /// Like [`Service::open`], but refuses a folder that holds no server's data.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// assert!(capy_server::Service::open_existing(dir.path()).await.is_err());
    /// # Ok(()) }
    /// ```
    pub async fn open_existing(dir: &Path) -> Result<Self, Error> {
        DataDir::require_existing(dir)?;
        Self::open(dir).await
    }

    /// Lets only these addresses create an org, and mails them login codes. With none, anyone with
    /// a session may, and only those who have logged in before or are invited get mail.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let service = capy_server::Service::open(dir.path()).await?;
    /// let service = service.with_org_creators(vec!["@example.com".parse()?]);
    /// # use serde_json::{Value, json};
    /// # use tower::ServiceExt;
    /// # type Outcome<T> = Result<T, Box<dyn std::error::Error>>;
    /// # let post = async |path: &str, token: &str, body: Value| -> Outcome<_> {
    /// #     let request = axum::http::Request::post(path)
    /// #         .header("authorization", format!("Bearer {token}"))
    /// #         .header("content-type", "application/json");
    /// #     Ok(service.router().oneshot(request.body(body.to_string())?).await?)
    /// # };
    /// # let create_org_as = async |email: &str| -> Outcome<_> {
    /// #     let code = service.login_code(&email.parse()?).await?;
    /// #     let login = json!({"email": email, "code": code, "machine": "1".repeat(32)});
    /// #     let body = post("/login", "", login).await?.into_body();
    /// #     let session: Value = serde_json::from_slice(&axum::body::to_bytes(body, 4096).await?)?;
    /// #     let org = json!({"id": "2".repeat(32), "key_check": "3".repeat(64)});
    /// #     post("/orgs", session["token"].as_str().ok_or("no token")?, org).await
    /// # };
    ///
    /// assert_eq!(create_org_as("you@example.org").await?.status(), 403);
    /// assert_eq!(create_org_as("you@example.com").await?.status(), 201);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_org_creators(self, patterns: Vec<AddressPattern>) -> Self {
        Self {
            org_creators: patterns.into(),
            ..self
        }
    }

    /// Has login codes sent by `mailer`. It must return at once, or its time would tell who has an account.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let service = capy_server::Service::open(dir.path()).await?;
    /// let (outbox, mails) = std::sync::mpsc::channel();
    /// let service = service.with_mailer(move |to, code| drop(outbox.send((to, code))));
    /// # let service = service.with_org_creators(vec!["@example.com".parse()?]);
    /// # use tower::ServiceExt;
    ///
    /// let request = axum::http::Request::post("/login-codes")
    ///     .header("content-type", "application/json")
    ///     .body(r#"{"email": "you@example.com"}"#.to_owned())?;
    /// service.router().oneshot(request).await?;
    ///
    /// let (to, code) = mails.try_recv()?;
    /// assert_eq!(to.as_str(), "you@example.com");
    /// assert_eq!(code.expose().split('-').count(), 4);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_mailer(self, mailer: impl Fn(Email, Credential) + Send + Sync + 'static) -> Self {
        Self {
            mailer: Some(Arc::new(mailer)),
            ..self
        }
    }

    /// For local mode, in which a passphrase takes the place of people's approvals.
    #[doc(hidden)]
    #[must_use]
    pub fn for_its_owner(self) -> Self {
        Self {
            approvers: Approvers::Owner,
            ..self
        }
    }

    /// The HTTP routes.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let service = capy_server::Service::open(dir.path()).await?;
    /// # use tower::ServiceExt;
    /// let request = axum::http::Request::get("/healthz").body(axum::body::Body::empty())?;
    /// assert_eq!(service.router().oneshot(request).await?.status(), 200);
    /// # Ok(()) }
    /// ```
    pub fn router(&self) -> axum::Router {
        routes::router(self.clone())
    }

    /// Makes a code that logs `email` in once, within 15 minutes.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let service = capy_server::Service::open(dir.path()).await?;
    /// let code = service.login_code(&"you@example.com".parse()?).await?;
    /// assert_eq!(code.expose().split('-').count(), 4);
    /// # Ok(()) }
    /// ```
    pub async fn login_code(&self, email: &Email) -> Result<Credential, Error> {
        let (code, hash) = new_login_code(email);
        self.store
            .add_login_code(&hash, email, CodeDelivery::Direct)
            .await?;
        Ok(code)
    }

    /// Writes the audit events that are waiting, and closes the database's connections.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let service = capy_server::Service::open(dir.path()).await?;
    /// service.close().await;
    /// assert!(service.login_code(&"you@example.com".parse()?).await.is_err());
    /// # Ok(()) }
    /// ```
    pub async fn close(&self) {
        self.audit.flush().await;
        self.store.close().await;
    }

    /// Whether this address may log in without the operator's help.
    pub(super) async fn welcomes(&self, email: &Email) -> ApiResult<bool> {
        Ok(self.store.is_known(email).await? || self.is_org_creator(email))
    }

    /// Whether one of the operator's patterns for org creators names this address.
    pub(super) fn is_org_creator(&self, email: &Email) -> bool {
        self.org_creators
            .iter()
            .any(|pattern| pattern.matches(email))
    }
}
