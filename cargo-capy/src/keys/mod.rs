//! The keys that a command works with: a member's, a deploy code's or a key file's.

mod at_hand;
pub(crate) mod deploy_code;
mod device;
mod enrolment;
mod member;
mod org;
mod past;
mod session;
mod source;

pub(crate) use at_hand::check_leases;
pub(crate) use device::{promote, refuse_retired};
pub(crate) use enrolment::EarlierKey;
pub(crate) use member::Member;
pub(crate) use org::{LazyOrg, UnlockedOrg, check_head};
pub(crate) use past::Held;
pub(crate) use session::{check_server, connect, session};
pub(crate) use source::{KeySource, Offline, OpenedLock, Sections, fitting_code, open_locks};
