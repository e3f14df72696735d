//! Why an operation did not happen. The HTTP layer gives each cause its status and its words.

pub(crate) type DomainResult<T> = Result<T, DomainError>;

/// A rule that refused an operation, or a part of the server that failed it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DomainError {
    // Permissions
    NeedsOwner,
    NeedsAdmin,
    BeyondOwnGrant,
    StaleLogin,
    GrantChanged,
    ReadOnly,

    // Orgs and members
    TooManyOrgs,
    ScopeTooLarge,
    NoSuchMember,
    NoSuchMemberOrInvitee,
    LastOwner,
    OwnerLacksKeys,
    WrongPhrase,
    OrgMoved,

    // Devices and rotations
    NoSuchDevice,
    NotOnOwnDevice,
    RotationWithoutNewPhrase,
    RotationWithoutNewKey,
    RotationOvertaken,

    // Invites
    InviteChangesRole,
    TooManyInvites,
    InviteEnded,
    InviteForAnotherAddress,
    InviteUsed,
    InviteExpired,
    InviteNotRedeemed,

    // Deploy tokens
    NoSuchEnvironment,
    NotPresentKey,
    TooManyDeploys,
    NoSuchDeploy,
    NotDeployManager,
    DeployEnded,
    DeployExpired,
    DeployUsedUp,
    AttemptNotCounted,

    // History
    OrgStorageFull,
    NewKeyNeedsWholeOrg,
    StaleParent,
    BadSeq,
    SealTooLarge,
    RetiredKey,
    MissingBlob,

    // The server itself
    MissingWrapKey,
    Database(DbErrorKind),
}

/// How the database failed, as far as a caller can act on it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DbErrorKind {
    DiskFull,
    /// It is down, restarting or busy.
    Transient,
    Other,
}

pub(crate) fn ensure(holds: bool, error: DomainError) -> DomainResult<()> {
    if holds { Ok(()) } else { Err(error) }
}
