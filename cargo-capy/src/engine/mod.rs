//! What the commands do, apart from any terminal. Nothing here prints, prompts or ends the process:
//! it returns its results, hands notices to the context's reporter, and leaves questions to its caller.

pub(crate) mod ages;
pub(crate) mod copying;
pub(crate) mod deploy_codes;
pub(crate) mod difference;
mod earlier_values;
pub(crate) mod end_dates;
pub(crate) mod exported;
#[cfg(test)]
mod fixtures;
pub(crate) mod former_members;
pub(crate) mod grants;
pub(crate) mod guarded;
pub(crate) mod guarded_values;
pub(crate) mod history;
pub(crate) mod inherited;
pub(crate) mod invites;
pub(crate) mod last_changes;
pub(crate) mod lock_diff;
pub(crate) mod log_entry;
pub(crate) mod passkeys;
pub(crate) mod plaintext_check;
mod races;
pub(crate) mod reading;
pub(crate) mod recovery;
pub(crate) mod references;
pub(crate) mod relocation;
pub(crate) mod repair;
pub(crate) mod rotation;
pub(crate) mod secrets;
mod seen_values;
pub(crate) mod setup;
pub(crate) mod shared_values;
pub(crate) mod sync;
pub(crate) mod template_values;
mod trust;
pub(crate) mod value_warnings;
pub(crate) mod watch;
