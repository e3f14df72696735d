//! How a program's environment differs from this process's.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use capy_core::Name;
use zeroize::Zeroizing;

pub(crate) struct Changes<'a> {
    pub(crate) set: &'a BTreeMap<String, Zeroizing<String>>,
    /// A name that is also in `set` is set.
    pub(crate) unset: &'a BTreeSet<Name>,
}

impl Changes<'_> {
    pub(crate) fn apply(&self, command: &mut Command) {
        for name in self.unset {
            command.env_remove(name.as_str());
        }
        command.envs(self.set.iter().map(|(name, text)| (name, text.as_str())));
    }

    #[cfg(unix)]
    pub(super) fn sets_or_unsets(&self, name: &std::ffi::OsStr) -> bool {
        name.to_str()
            .is_some_and(|name| self.set.contains_key(name) || self.unset.contains(name))
    }
}
