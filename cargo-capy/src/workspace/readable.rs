//! Which values may stand in plaintext. A `public` name allows it, and each value has to earn it.

use std::collections::BTreeSet;

use capy_core::workspace::Settings;
use capy_core::{EnvName, Name, Precedence, Value, Values, resolve};
use zeroize::Zeroizing;

use super::Project;
use crate::secrecy::Look;

#[derive(Clone, Default)]
pub(crate) struct Readable {
    public: BTreeSet<Name>,
    never_secret: BTreeSet<Name>,
    judges_every_value: bool,
}

impl Readable {
    fn new(settings: &Settings, public: BTreeSet<Name>) -> Self {
        Self {
            public,
            never_secret: settings.never_secret.clone(),
            judges_every_value: settings.judges_every_value,
        }
    }

    /// Whether the settings list the name, whatever its value is.
    pub(crate) fn lists(&self, name: &Name) -> bool {
        self.public.contains(name)
    }

    pub(crate) fn add(&mut self, name: &Name) {
        self.public.insert(name.clone());
    }

    /// Whether this text of the variable is no secret, so that no guard looks for it.
    pub(crate) fn shows_text(&self, name: &Name, text: &str) -> bool {
        self.never_secret.contains(name)
            || (self.lists(name) && Look::of(name, text) != Look::Secret)
    }

    /// Whether this value is written in plaintext. A file never is.
    pub(crate) fn shows(&self, name: &Name, value: &Value) -> bool {
        value.as_file().is_none()
            && self.lists(name)
            && self.shows_text(name, &own_text(name, value))
    }

    /// Whether the name keeps a secret readable that was so before values were judged. Tools that
    /// read the file by themselves may depend on that.
    pub(crate) fn tolerates(&self, name: &Name) -> bool {
        self.lists(name) && !self.judges_every_value
    }

    /// Whether a synced value may stay in plaintext where it stands so.
    pub(crate) fn leaves(&self, name: &Name, value: &Value) -> bool {
        (self.tolerates(name) && value.as_file().is_none()) || self.shows(name, value)
    }
}

/// What a value gives away by itself: its text with each default, and with nothing for a reference.
pub(crate) fn own_text(name: &Name, value: &Value) -> Zeroizing<String> {
    if value.is_template() {
        let alone = Values::from([(name.clone(), value.clone())]);
        if let Ok(mut resolved) = resolve(&alone, &|_| None, Precedence::Stored)
            && let Some(text) = resolved.values.remove(name)
        {
            return text;
        }
    }
    value.shown()
}

impl Project {
    /// A guarded environment shows nothing, since any program could add a name to the settings, and
    /// so keep its value from being masked.
    pub(crate) fn readable(&self, env: &EnvName) -> Readable {
        if self.has_seen_guard(env) {
            return Readable::default();
        }
        self.readable_unguarded(env)
    }

    /// For an environment that is known to have no guard.
    pub(crate) fn readable_unguarded(&self, env: &EnvName) -> Readable {
        Readable::new(&self.settings, self.settings.public(env))
    }

    /// For a file that is no environment's.
    pub(crate) fn readable_everywhere(&self) -> Readable {
        Readable::new(&self.settings, self.settings.always_public())
    }
}
