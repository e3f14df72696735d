//! Why an operation did not happen. The HTTP layer gives each cause its status and its words.

use capy_core::wire::Cutoff;

pub(crate) type DomainResult<T> = Result<T, DomainError>;

/// A rule that refused an operation, or a part of the server that failed it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DomainError {
    // Who the caller is. A cause is given only for a credential that once worked.
    NoSession(Option<Cutoff>),
    CutOff(Cutoff),
    NotAMember,
    NotALiveDevice,

    // Permissions
    OutOfScope,
    NeedsOwner,
    NeedsAdmin,
    BeyondOwnGrant,
    StaleLogin,
    ReadOnly,

    // Orgs and members
    OrgExists,
    TooManyOrgs,
    ScopeTooLarge,
    NoSuchMember,
    NoSuchMemberOrInvitee,
    LastOwner,
    OwnerLacksKeys,
    LimitedOwner,
    LeaverKeepsDeploys,
    WrongPhrase,
    OrgMoved,

    // End dates
    BadEndDate,
    DatedOwner,
    OwnEndDate,
    DatedAdminSetsDate,
    BeyondOwnEndDate,
    InviteChangesEndDate,
    OutlastsInvite,

    // Devices and rotations
    NoSuchDevice,
    NotOnOwnDevice,
    RotationWithoutNewPhrase,
    RotationWithoutNewKey,
    RotationOvertaken,

    // Invites
    InviteChangesRole,
    InviteMakesOwner,
    BadInviteLifetime,
    TooManyInvites,
    InviteEnded,
    InviteForAnotherAddress,
    InviteUsed,
    InviteExpired,
    InviteNotRedeemed,

    // Deploy codes
    NoSuchEnvironment,
    NotPresentKey,
    TooManyDeploys,
    NoSuchDeploy,
    NotDeployManager,
    DeployEnded,
    DeployExpired,
    DeployUsedUp,
    AttemptNotCounted,

    // Guards and approvals
    NeedsApproval,
    NeedsProof,
    WrongProof,
    NotGuardedKey,
    BadGuard,
    GuardedLease,
    NotGuarded,
    BadApprovalRequest,
    TooManyApprovals,
    NoSuchApproval,
    ApprovalClosed,
    WrongApprovalCode,
    CannotApprove(Unfit),
    PasskeyRefused,
    NeedsPasskey,
    NoSuchPasskey,
    TooManyPasskeys,

    // History
    OrgStorageFull,
    NewKeyNeedsWholeOrg,
    StaleParent,
    Paused,
    BadSeq,
    SkipNeedsOwner,
    RepairReusesNumber,
    BadGeneration,
    GenerationNeedsOwner,
    TooManyEnvironments,
    SealTooLarge,
    RetiredKey,
    MissingBlob,
    NoSuchBlob,

    // The server itself
    MissingWrapKey,
    Database(DbErrorKind),
}

/// Why somebody cannot give the approval that a request waits for.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Unfit {
    HasApproved,
    NotTheAsker,
    /// They have no passkey that is active and reaches what is asked for.
    NoFittingPasskey,
}

/// How the database failed, as far as a caller can act on it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DbErrorKind {
    DiskFull,
    /// It is down, restarting or busy.
    Transient,
    Other,
}

/// Refuses with `error` unless the condition holds.
pub(crate) fn ensure(holds: bool, error: DomainError) -> DomainResult<()> {
    if holds { Ok(()) } else { Err(error) }
}
