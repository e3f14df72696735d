//! Turns the server's refusals into errors, each with its exit code and its help.

use capy_core::wire::{Cutoff, Reason, Refusal};

use crate::error::{Error, ErrorKind, Result};
use crate::server_url::ServerUrl;

/// The server is not trusted to keep its message short.
const MAX_MESSAGE_CHARS: usize = 300;

pub(super) fn to_error(address: &ServerUrl, refusal: &Refusal) -> Error {
    let message: String = refusal.message.chars().take(MAX_MESSAGE_CHARS).collect();
    let cause = match address {
        ServerUrl::Local => format!("local mode: {message}"),
        ServerUrl::Remote { .. } => format!("{address} refused: {message}"),
    };
    let login = login_help(address);
    let (kind, help) = match refusal.error {
        Reason::NoSession | Reason::StaleLogin => (ErrorKind::Denied, login.as_str()),
        Reason::BadCode => (
            ErrorKind::Denied,
            "get a new one: by mail, log in again without --code, or else from `capy-server login-code`",
        ),
        Reason::Forbidden => (ErrorKind::Denied, help_to_return(refusal.cause)),
        Reason::InviteExpired | Reason::InviteUsed | Reason::InviteEnded => {
            (ErrorKind::Denied, "ask for a new invite")
        }
        Reason::WrongAddress => (ErrorKind::Denied, "pass the invited address with --email"),
        Reason::WrongServer => (
            ErrorKind::Denied,
            "the server at this address was replaced; ask for a new invite",
        ),
        Reason::TooMany => (
            ErrorKind::Denied,
            "use one of those that were sent, or wait 15 minutes",
        ),
        Reason::RateLimited | Reason::Unavailable | Reason::TimedOut | Reason::SsoFailed => (
            ErrorKind::Unreachable,
            "try again soon, and tell its operator if this lasts",
        ),
        Reason::SsoDenied => (
            ErrorKind::Denied,
            "check your account at the provider, and log in again",
        ),
        Reason::BadIdToken => (
            ErrorKind::Denied,
            "check --issuer letter by letter, and ask the operator to list it",
        ),
        Reason::NeedsApproval => (ErrorKind::Denied, "run the command again, which asks anew"),
        Reason::NeedsPasskey => (
            ErrorKind::Denied,
            "`cargo capy device passkey add` adds one, with --phrase if no admin has one; `device passkey renew` brings back one that is suspended or is from before your rights grew",
        ),
        Reason::WrongProof => (
            ErrorKind::Integrity,
            "a program may have registered a proof of its own; have the server's operator run `capy-server reset-proof ORG`, and look at `cargo capy audit --action show-phrase`",
        ),
        Reason::NoApprovals => (ErrorKind::Failed, "have its operator set that"),
        Reason::NoSso => (ErrorKind::Failed, "log in with --email"),
        Reason::OverQuota | Reason::TooLarge => (ErrorKind::Failed, "nothing was stored"),
        Reason::LastOwner => (
            ErrorKind::Failed,
            "hand the org over first, with `cargo capy members transfer EMAIL`",
        ),
        Reason::NotFound => (
            ErrorKind::Failed,
            "`cargo capy members` and `cargo capy device list` show what there is",
        ),
        Reason::StaleKey => (
            ErrorKind::Integrity,
            "use the org's newest phrase or key; if it has only just been rotated, run this again",
        ),
        Reason::Moved => (
            ErrorKind::Denied,
            "pull the commit whose Cargo.toml names the new server, and ask for an invite there",
        ),
        Reason::StorageFull => (
            ErrorKind::Failed,
            "free some space there, and run the command again",
        ),
        Reason::Internal => (
            ErrorKind::Failed,
            "try again, and check the server's disk and log",
        ),
        // The caller deals with the other reasons that its route gives, so this one was not expected.
        _ => (
            ErrorKind::Failed,
            "check that cargo-capy and the server are of the same release",
        ),
    };
    Error {
        reason: Some(refusal.error),
        cutoff: refusal.cause,
        ..Error::new(kind, cause, help)
    }
}

/// Gives `None` if the server is of a release from before the route.
pub(crate) fn if_supported<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(unknown) if unknown.reason == Some(Reason::NotFound) => Ok(None),
        other => other.map(Some),
    }
}

/// How a machine gets its access back, which depends on what ended it.
fn help_to_return(cause: Option<Cutoff>) -> &'static str {
    match cause {
        Some(Cutoff::DeviceRevoked) => {
            "run `cargo capy redeem` with a code from `cargo capy device add` on another machine of yours, or with a new invite"
        }
        Some(Cutoff::ScopeChanged) => {
            "run `cargo capy redeem` with the code that the admin was given for you, or with a new invite"
        }
        Some(Cutoff::Removed | Cutoff::Lapsed | Cutoff::NewPhrase) => {
            "ask an admin of the org for a new invite"
        }
        Some(Cutoff::SessionEnded | Cutoff::Unknown) | None => {
            "ask an admin of the org for the right, or for a new invite"
        }
    }
}

fn login_help(address: &ServerUrl) -> String {
    format!("run `cargo capy login --server {address} --email EMAIL`, or with --sso")
}

pub(super) fn not_logged_in(address: &ServerUrl) -> Error {
    Error::denied(
        format!("you are not logged in to {address}"),
        login_help(address),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server() -> ServerUrl {
        "https://capy.example.com".parse().unwrap()
    }

    fn refusal(reason: Reason) -> Refusal {
        Refusal {
            error: reason,
            message: "no".into(),
            cause: None,
        }
    }

    fn error_for(reason: Reason) -> Error {
        to_error(&server(), &refusal(reason))
    }

    #[test]
    fn lost_access_is_denied_and_never_passes_for_an_outage() {
        for reason in [
            Reason::NoSession,
            Reason::StaleLogin,
            Reason::Forbidden,
            Reason::Moved,
        ] {
            let error = error_for(reason);
            assert_eq!(error.kind, ErrorKind::Denied, "{reason:?}");
            assert!(!error.is_outage(), "{reason:?}");
        }
    }

    #[test]
    fn busy_server_counts_as_an_outage() {
        for reason in [Reason::RateLimited, Reason::Unavailable, Reason::TimedOut] {
            assert!(error_for(reason).is_outage(), "{reason:?}");
        }
    }

    #[test]
    fn retired_key_is_an_integrity_failure_and_an_unknown_reason_a_plain_one() {
        assert_eq!(error_for(Reason::StaleKey).kind, ErrorKind::Integrity);
        assert_eq!(error_for(Reason::Unknown).kind, ErrorKind::Failed);
    }

    #[test]
    fn revoked_device_is_told_its_way_back_and_callers_get_the_reason_and_the_cutoff() {
        let revoked = Refusal {
            cause: Some(Cutoff::DeviceRevoked),
            ..refusal(Reason::Forbidden)
        };
        let error = to_error(&server(), &revoked);
        assert!(error.help.contains("`cargo capy device add`"));
        assert_eq!(error.reason, Some(Reason::Forbidden));
        assert_eq!(error.cutoff, Some(Cutoff::DeviceRevoked));
    }

    #[test]
    fn long_message_is_cut_between_characters() {
        let long = Refusal {
            message: "é".repeat(10 * MAX_MESSAGE_CHARS),
            ..refusal(Reason::Internal)
        };
        let shown = "é".repeat(MAX_MESSAGE_CHARS);
        let cause = to_error(&server(), &long).cause;
        assert_eq!(cause, format!("https://capy.example.com refused: {shown}"));
    }

    #[test]
    fn only_a_missing_route_passes_for_an_earlier_server() {
        let outcome = |reason| if_supported::<()>(Err(error_for(reason)));
        assert!(matches!(outcome(Reason::NotFound), Ok(None)));
        assert!(outcome(Reason::Forbidden).is_err());
    }
}
