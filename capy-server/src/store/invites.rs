//! Invites. One is claimed by a machine, redeemed into a device, and spent once that machine has
//! saved its key. Until then that machine alone may start over, so a crash does not burn it.

use capy_core::wire::{AdmissionKind, Grant, MAX_INVITE_SECONDS, Role, outlasts};
use capy_core::{Email, EnvId, KeyCheck, OrgId, RecordId, Sealed};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, FromRow, Result, Row, query, query_as, query_scalar};

use super::columns::{format_rights, parse, parse_rights, read_flag, read_nonzero};
use super::gate::{Inside, OrgWrite};
use super::orgs::require_phrase;
use super::{admissions, dead_codes, end_dates, exposures, lapses, members};
use crate::model::caller::Invitee;
use crate::model::clock::now;
use crate::model::code_share::{CodeShare, StoredShare};
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::limits::MAX_RECORDS;
use crate::model::member::{Member, User, check_end_date, check_size, widened};

pub(crate) struct NewInvite<'a> {
    pub(crate) email: &'a Email,
    pub(crate) grant: &'a Grant,
    pub(crate) seconds: u32,
    /// The end date that was asked for.
    pub(crate) until: Option<i64>,
    /// Whether `members set` made it, to replace the keys of someone whose environments it changed.
    pub(crate) follows_regrant: bool,
    pub(crate) key_check: &'a KeyCheck,
    pub(crate) wrap_key: &'a str,
    pub(crate) share: &'a CodeShare,
}

/// An invite's row, with its issuer's address.
struct InviteRow {
    email: String,
    rights: String,
    issuer: String,
    expires: i64,
    until: Option<i64>,
    vouches: bool,
    share: StoredShare,
}

impl FromRow<'_, AnyRow> for InviteRow {
    fn from_row(row: &AnyRow) -> Result<Self> {
        Ok(Self {
            email: row.try_get("email")?,
            rights: row.try_get("rights")?,
            issuer: row.try_get("issuer")?,
            expires: row.try_get("expires")?,
            until: read_nonzero(row, "ends")?,
            vouches: read_flag(row, "vouches")?,
            share: StoredShare::parse(row.try_get("share")?),
        })
    }
}

/// A live invite that is bound to the caller's machine.
struct Claimed {
    grant: Grant,
    until: Option<i64>,
    issuer: Email,
    /// Whether the issuer answers for the person by this invite.
    vouches: bool,
    share: StoredShare,
}

/// Binds a live invite to the caller's machine.
async fn claim(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &User,
    id: &RecordId,
) -> DomainResult<Claimed> {
    let row: Option<InviteRow> = query_as(
        "SELECT i.email, i.rights, i.expires, i.ends, i.vouches, i.share, u.email AS issuer
         FROM invites i JOIN users u ON u.id = i.issuer WHERE i.id = $1 AND i.org_id = $2",
    )
    .bind(id.as_str())
    .bind(org.as_str())
    .fetch_optional(&mut *db)
    .await?;
    let invite = row.ok_or(DomainError::InviteEnded)?;
    // A code that leaks is useless without a login for the invited address.
    ensure(
        invite.email == user.email.as_str(),
        DomainError::InviteForAnotherAddress,
    )?;
    // Only the first machine to claim the invite matches, so the code cannot be replayed on another.
    let claimed = query(
        "UPDATE invites SET claimed_by = $1 WHERE id = $2 AND used = 0 AND claimed_by IN ('', $1)",
    )
    .bind(user.machine.as_str())
    .bind(id.as_str())
    .execute(&mut *db)
    .await?;
    ensure(claimed.rows_affected() == 1, DomainError::InviteUsed)?;
    ensure(invite.expires > now(), DomainError::InviteExpired)?;
    let grant = parse_rights(&invite.rights)?;
    // A member has one date for all that they hold, so these environments would last beyond the invite's.
    if let Some(member) = members::find(db, org, &user.email).await?
        && !member.grant.reaches_all_of(&grant)
    {
        ensure(
            !outlasts(member.until, invite.until),
            DomainError::OutlastsInvite,
        )?;
    }
    Ok(Claimed {
        grant,
        until: invite.until,
        issuer: parse(&invite.issuer)?,
        vouches: invite.vouches,
        share: invite.share,
    })
}

/// Makes the caller a member, or adds the invite's environments to what they have.
pub(super) async fn redeem(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &User,
    id: &RecordId,
) -> DomainResult<()> {
    let invite = claim(db, org, user, id).await?;
    let mut admitted_as = Vec::new();
    let grant = match members::find(db, org, &user.email).await? {
        None => {
            // An invite that vouches for nobody only replaces a member's keys. If it made a member,
            // its issuer would answer for someone whom they never chose to let in.
            ensure(invite.vouches, DomainError::InviteEnded)?;
            admitted_as.push(AdmissionKind::Joined);
            invite.grant
        }
        Some(member) => {
            if !member.grant.reaches_all_of(&invite.grant) {
                admitted_as.push(AdmissionKind::Widened);
            }
            if invite.vouches {
                admitted_as.push(AdmissionKind::Vouched);
            }
            widened(member.grant, &invite.grant)?
        }
    };
    members::put(db, org, &user.id, &grant).await?;
    // An invite never changes the date of someone who is a member already.
    if admitted_as.contains(&AdmissionKind::Joined) {
        lapses::forget(db, org, &user.email).await?;
        if let Some(until) = invite.until {
            end_dates::start(db, org, &user.id, &invite.issuer, until).await?;
        }
    }
    for kind in admitted_as {
        admissions::record(db, org, &user.email, kind, Some(&invite.issuer)).await?;
    }
    Ok(())
}

/// Withdraws the pending invites that carry this environment's own key, which is being retired.
pub(super) async fn end_limited_to(db: &mut AnyConnection, org: &OrgId, id: &EnvId) -> Result<()> {
    query("DELETE FROM invites WHERE org_id = $1 AND used = 0 AND rights || ' ' LIKE $2")
        .bind(org.as_str())
        .bind(format!("% {id} %"))
        .execute(db)
        .await?;
    Ok(())
}

/// Whether the issuer vouches for the person by this invite. A code for their own other machine does
/// not, and neither does the one that `members set` makes, or changing the environments of a leaver's
/// second address would clear it of suspicion.
///
/// A client of release 0.1.1 does not mark the code of `members set`. So `rescoped_by` stands in for
/// the mark, and this clears it, since it covers one invite only.
async fn decide_vouching(
    db: &mut AnyConnection,
    issuer: &Member,
    new: &NewInvite<'_>,
) -> Result<bool> {
    let cleared = query(
        "UPDATE memberships SET rescoped_by = ''
         WHERE org_id = $1 AND rescoped_by = $2 AND user_id = (SELECT id FROM users WHERE email = $3)",
    )
    .bind(issuer.org.as_str())
    .bind(issuer.user.id.as_str())
    .bind(new.email.as_str())
    .execute(db)
    .await?;
    let follows_regrant = new.follows_regrant || cleared.rows_affected() > 0;
    let is_for_own_machine = *new.email == issuer.user.email;
    Ok(!follows_regrant && !is_for_own_machine)
}

/// The grant that the invite will carry, if the issuer may give it.
fn grant_to_give<'a>(issuer: &'a Member, new: &NewInvite<'a>) -> DomainResult<&'a Grant> {
    if *new.email == issuer.user.email {
        // A stolen laptop must not give its thief a second device, which would outlive it.
        issuer.user.require_fresh_login()?;
        return Ok(&issuer.grant);
    }
    issuer.require_to_hold(new.grant)?;
    // Making an owner takes a fresh login, which an invite would get round.
    ensure(new.grant.role != Role::Owner, DomainError::InviteMakesOwner)?;
    Ok(new.grant)
}

/// When the access that the invite gives ends. Without a date of its own, it takes its issuer's.
fn end_date_to_give(issuer: &Member, new: &NewInvite<'_>) -> DomainResult<Option<i64>> {
    let Some(until) = new.until else {
        return Ok(issuer.until);
    };
    check_end_date(until)?;
    issuer.require_to_last(Some(until))?;
    Ok(Some(until))
}

/// The limit is for each issuer, so that one person cannot use up everybody's invites.
async fn require_room(db: &mut AnyConnection, issuer: &Member) -> DomainResult<()> {
    let pending: i64 =
        query_scalar("SELECT COUNT(*) FROM invites WHERE org_id = $1 AND issuer = $2 AND used = 0")
            .bind(issuer.org.as_str())
            .bind(issuer.user.id.as_str())
            .fetch_one(db)
            .await?;
    ensure(pending < MAX_RECORDS, DomainError::TooManyInvites)
}

impl OrgWrite<Member> {
    pub(crate) async fn add_invite(mut self, new: &NewInvite<'_>) -> DomainResult<RecordId> {
        let Inside {
            db,
            org,
            who: issuer,
            ..
        } = self.inside();
        let grant = grant_to_give(issuer, new)?;
        ensure(
            (1..=MAX_INVITE_SECONDS).contains(&new.seconds),
            DomainError::BadInviteLifetime,
        )?;
        require_phrase(db, org, new.key_check).await?;
        let until = end_date_to_give(issuer, new)?;
        if let Some(member) = members::find(db, org, new.email).await? {
            let keeps_date = new.until.is_none() || new.until == member.until;
            ensure(keeps_date, DomainError::InviteChangesEndDate)?;
            if !member.grant.reaches_all_of(grant) {
                issuer.require_to_last(member.until)?;
            }
            // An invite that would change a member's role is refused here, and not only at its redeem.
            widened(member.grant, grant)?;
        } else if let Some(until) = new.until {
            end_dates::limit_invites_to(db, issuer, new.email, until).await?;
        }
        check_size(grant)?;
        require_room(db, issuer).await?;

        // Old rows are kept a while, so that a late redeem can be told what happened.
        query("DELETE FROM invites WHERE org_id = $1 AND expires < $2")
            .bind(org.as_str())
            .bind(now() - i64::from(MAX_INVITE_SECONDS))
            .execute(&mut *db)
            .await?;
        dead_codes::erase(db, Some(org)).await?;
        let vouches = decide_vouching(db, issuer, new).await?;
        let expires = now() + i64::from(new.seconds);
        let id = RecordId::random();
        query(
            "INSERT INTO invites (id, org_id, email, rights, issuer, issuer_machine, claimed_by, used, expires, wrap_key, vouches, share, ends)
             VALUES ($1, $2, $3, $4, $5, $6, '', 0, $7, $8, $9, $10, $11)",
        )
        .bind(id.as_str())
        .bind(org.as_str())
        .bind(new.email.as_str())
        .bind(format_rights(grant))
        .bind(issuer.user.id.as_str())
        .bind(issuer.user.machine.as_str())
        .bind(until.map_or(expires, |until| expires.min(until)))
        .bind(new.wrap_key)
        .bind(i64::from(vouches))
        .bind(new.share.expose_hex().as_str())
.bind(until.unwrap_or(0))
        .execute(db)
        .await?;
        self.commit().await?;
        Ok(id)
    }

    /// Ends an invite for good, once the machine that claimed it has saved its key.
    pub(crate) async fn spend_invite(mut self, id: &RecordId) -> DomainResult<()> {
        let Inside { db, org, who, .. } = self.inside();
        let spent = query(
            "UPDATE invites SET used = 1, share = 'erased'
             WHERE id = $1 AND org_id = $2 AND email = $3 AND claimed_by = $4",
        )
        .bind(id.as_str())
        .bind(org.as_str())
        .bind(who.user.email.as_str())
        .bind(who.user.machine.as_str())
        .execute(db)
        .await?;
        ensure(spent.rows_affected() == 1, DomainError::InviteNotRedeemed)?;
        self.commit().await
    }
}

impl OrgWrite<Invitee> {
    /// Claims the invite, and gives its inner blob. `stripped` is what lay under the wrap key.
    pub(crate) async fn claim_invite(
        mut self,
        id: &RecordId,
        stripped: Sealed,
    ) -> DomainResult<Sealed> {
        let Inside {
            db,
            org,
            who: Invitee(user),
            ..
        } = self.inside();
        let Claimed { grant, share, .. } = claim(db, org, user, id).await?;
        let inner = share.open(stripped).ok_or(DomainError::InviteExpired)?;
        // The keys count as held from here on, so that nobody can take them unrecorded by never
        // finishing the redeem.
        exposures::record(db, org, &user.email, &grant).await?;
        self.commit().await?;
        Ok(inner)
    }
}
