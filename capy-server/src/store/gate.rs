//! The one way into an org's data.
//!
//! The gate opens a transaction, and loads the caller's session, device and grant inside it. Only
//! then does it give the value that every operation on an org is a method of. No other module can
//! make that value, so a route cannot forget a check, or act on a right that has since been taken.
//!
//! A write holds the org's lock, so it lies wholly before or wholly after a kick. A read sees the
//! org at the one moment at which the caller had the right.
//!
//! The gate first removes every member whose end date has come, whoever the caller is. So no
//! operation sees such a member, or their invites and deploy codes.

use std::marker::PhantomData;

use capy_core::OrgId;
use sqlx::{Any, AnyConnection, Transaction, query};

use super::Store;
use super::lanes::Place;
use super::lapses;
use super::standing::Link;
use super::standing::{self, Runner};
use crate::model::caller::ShownLink;
use crate::model::caller::{Caller, KeyHolder, Right, ShownCode, ShownKey};
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, DomainResult};
use crate::model::limits::Limits;

/// The org as `Who` may change it. Dropping it undoes all that was not committed.
pub(crate) type OrgWrite<Who> = Admitted<Writing, Who>;
/// The org as `Who` may see it. It cannot be committed.
pub(crate) type OrgRead<Who> = Admitted<Reading, Who>;

pub(crate) struct Writing;
pub(crate) struct Reading;

/// A transaction, and the proof of the caller's right within it.
///
/// It holds one of the pool's connections. So drop it before asking the store for anything else, or
/// a few requests together could each wait for another's connection.
pub(crate) struct Admitted<Access, Who> {
    tx: Transaction<'static, Any>,
    _place: Place,
    org: OrgId,
    who: Who,
    limits: Limits,
    is_postgres: bool,
    access: PhantomData<Access>,
}

/// What an operation works with.
pub(super) struct Inside<'a, Who> {
    pub(super) db: &'a mut AnyConnection,
    pub(super) org: &'a OrgId,
    pub(super) who: &'a Who,
    pub(super) limits: Limits,
}

/// A credential that the gate takes.
pub(crate) trait Pass {
    type Proof;

    fn org(&self) -> &OrgId;
    fn session(&self) -> Option<&CredentialHash>;
    /// Loads what the database holds on the credential, and gives the right or the refusal.
    async fn check(&self, db: &mut AnyConnection) -> DomainResult<Self::Proof>;
}

impl<R: Right> Pass for Caller<R> {
    type Proof = R;

    fn org(&self) -> &OrgId {
        &self.org
    }

    fn session(&self) -> Option<&CredentialHash> {
        Some(&self.session)
    }

    async fn check(&self, db: &mut AnyConnection) -> DomainResult<R> {
        let mut standing = standing::of_session(db, &self.session, &self.org).await?;
        standing.user.warrant = self.warrant.clone();
        R::of(standing, &self.org)
    }
}

impl Pass for ShownKey {
    type Proof = KeyHolder;

    fn org(&self) -> &OrgId {
        &self.caller.org
    }

    fn session(&self) -> Option<&CredentialHash> {
        Some(&self.caller.session)
    }

    async fn check(&self, db: &mut AnyConnection) -> DomainResult<KeyHolder> {
        let standing = standing::of_session(db, &self.caller.session, self.org()).await?;
        let user = standing.user.id.clone();
        let holder = self.holder(standing);
        // With these refusals the session is sound, so it is the key that has ended. The cause is
        // told only to someone who shows that key.
        if let Err(DomainError::NotAMember | DomainError::NotALiveDevice) = holder
            && let Some(device) = &self.device
            && let Some(cause) = standing::what_ended_device(db, self.org(), &user, device).await?
        {
            return Err(DomainError::CutOff(cause));
        }
        holder
    }
}

impl Pass for ShownCode {
    type Proof = Runner;

    fn org(&self) -> &OrgId {
        &self.org
    }

    fn session(&self) -> Option<&CredentialHash> {
        None
    }

    async fn check(&self, db: &mut AnyConnection) -> DomainResult<Runner> {
        standing::of_code(db, self).await
    }
}

impl Pass for ShownLink {
    type Proof = Link;

    fn org(&self) -> &OrgId {
        &self.org
    }

    fn session(&self) -> Option<&CredentialHash> {
        None
    }

    async fn check(&self, db: &mut AnyConnection) -> DomainResult<Link> {
        standing::of_link(db, self).await
    }
}

impl Store {
    /// Takes the org's lock, and only then checks the caller, so that no kick can come between the
    /// check and the write.
    pub(crate) async fn write<P: Pass>(&self, pass: &P) -> DomainResult<OrgWrite<P::Proof>> {
        #[cfg(test)]
        self.turnstile.pass().await;
        let org = pass.org();
        let place = self.lanes.to_write(org).await?;
        let mut tx = self.begin_writing_under_lock(org.as_str()).await?;
        while lapses::is_any_due(&mut tx, org).await? {
            // A lapse is committed by itself, since a refusal of the request would undo it.
            Box::pin(lapses::settle(tx, org)).await?;
            tx = self.begin_writing_under_lock(org.as_str()).await?;
        }
        // A logout belongs to no org, and so takes no org's lock. Holding the session's row makes it
        // wait, so that no write of a session is committed after its logout has returned.
        if let Some(session) = pass.session()
            && self.is_postgres
        {
            query("SELECT 1 FROM sessions WHERE hash = $1 FOR SHARE")
                .bind(session.as_str())
                .execute(&mut *tx)
                .await?;
        }
        self.admit(tx, place, pass).await
    }

    /// Checks the caller in a snapshot of the org, so that they see nothing from after a kick.
    pub(crate) async fn read<P: Pass>(&self, pass: &P) -> DomainResult<OrgRead<P::Proof>> {
        #[cfg(test)]
        self.turnstile.pass().await;
        let org = pass.org();
        loop {
            let place = self.lanes.to_read(org).await?;
            let mut tx = self.begin_reading().await?;
            if !lapses::is_any_due(&mut tx, org).await? {
                return self.admit(tx, place, pass).await;
            }
            // Readers who kept their connections could leave none for the one who writes.
            tx.rollback().await?;
            drop(place);
            Box::pin(self.settle_lapses(org)).await?;
        }
    }

    async fn admit<Access, P: Pass>(
        &self,
        mut tx: Transaction<'static, Any>,
        place: Place,
        pass: &P,
    ) -> DomainResult<Admitted<Access, P::Proof>> {
        let who = pass.check(&mut tx).await?;
        Ok(Admitted {
            tx,
            _place: place,
            org: pass.org().clone(),
            who,
            limits: self.limits,
            is_postgres: self.is_postgres,
            access: PhantomData,
        })
    }
}

impl<Access, Who> Admitted<Access, Who> {
    pub(crate) fn who(&self) -> &Who {
        &self.who
    }

    /// Ends the transaction, and keeps only what it said of the caller.
    pub(crate) fn into_who(self) -> Who {
        self.who
    }

    pub(super) fn inside(&mut self) -> Inside<'_, Who> {
        Inside {
            db: &mut self.tx,
            org: &self.org,
            who: &self.who,
            limits: self.limits,
        }
    }
}

impl<Who> OrgWrite<Who> {
    /// The change is on disk when this returns.
    pub(super) async fn commit(self) -> DomainResult<()> {
        Ok(self.tx.commit().await?)
    }
}

impl<Who> OrgRead<Who> {
    /// Gives the next statement time to go through a whole table.
    pub(super) async fn allow_search(&mut self) -> DomainResult<()> {
        if self.is_postgres {
            query("SET LOCAL statement_timeout = '5min'")
                .execute(&mut *self.tx)
                .await?;
        }
        #[cfg(feature = "bin")]
        if !self.is_postgres {
            let five_minutes = std::time::Duration::from_secs(5 * 60);
            super::query_limit::limit_next(&mut self.tx, five_minutes).await?;
        }
        Ok(())
    }
}
