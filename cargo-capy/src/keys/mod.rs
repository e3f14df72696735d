//! The keys that a command works with: a member's, a deploy code's or a key file's.

pub(crate) mod deploy_code;
mod member;
mod org;
mod source;

pub(crate) use member::Member;
pub(crate) use org::{LazyOrg, UnlockedOrg, check_server, connect, promote, saved_keyring};
pub(crate) use source::{KeySource, OpenedLock, Sections, fitting_code, open_locks};
