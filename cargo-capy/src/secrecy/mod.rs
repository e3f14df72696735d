//! Tells a plain setting from what may be a secret, by a value's name and its text.
//!
//! Only what is recognised as harmless counts as harmless. A mistake in the other direction merely
//! encrypts a setting.

mod credentials;
mod names;
mod parts;
mod weak;
mod words;

use capy_core::Name;

pub(crate) use credentials::password_in;
pub(crate) use names::{may_name_secret, names_setting};
pub(crate) use parts::parts_of;
pub(crate) use weak::{is_placeholder, is_weak, looks_real};

use names::NameKind;

#[rustfmt::skip]
const FLAGS: [&str; 18] = [
    "true", "false", "yes", "no", "on", "off", "0", "1", "none", "null",
    "dev", "development", "local", "test", "staging", "prod", "production", ":memory:",
];
const LOG_LEVELS: [&str; 7] = ["trace", "debug", "info", "warn", "warning", "error", "off"];
/// A longer number may be that of a card or an account.
const MAX_DIGITS: usize = 10;
const MAX_DIGITS_OF_ID: usize = 20;
const MAX_READABLE_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Look {
    /// Nothing, a flag, a number, a log filter, or a path or an address with no credentials in it.
    Setting,
    /// Ordinary words. They may stay readable, though nothing proves that they are no password.
    Words,
    /// It holds a password or a token, or its name says that it does.
    Secret,
}

impl Look {
    pub(crate) fn of(name: &Name, text: &str) -> Self {
        let text = text.trim();
        if text.is_empty() {
            return Self::Setting;
        }
        match NameKind::of(name) {
            NameKind::Secret => Self::Secret,
            NameKind::Doubtful | NameKind::Harmless if is_among(text, &FLAGS) => Self::Setting,
            NameKind::Doubtful => Self::Secret,
            NameKind::Harmless => Self::under_harmless_name(name, text),
        }
    }

    fn under_harmless_name(name: &Name, text: &str) -> Self {
        if text.len() > MAX_READABLE_BYTES || text.contains(char::is_control) {
            return Self::Secret;
        }
        if is_log_filter(name, text) {
            return Self::Setting;
        }
        if let Some(digits) = digits_of_number(text) {
            let most = if names::names_id(name) {
                MAX_DIGITS_OF_ID
            } else {
                MAX_DIGITS
            };
            return if digits <= most {
                Self::Setting
            } else {
                Self::Secret
            };
        }
        if credentials::are_in(text) || words::looks_random(text) {
            return Self::Secret;
        }

        let is_one_piece = !text.contains([' ', '"', '\'']);
        if is_one_piece && credentials::may_be_user_and_password(text) {
            return Self::Secret;
        }
        // A path such as `auth/reset-password` speaks of a password without holding one.
        if is_one_piece && text.contains(['/', '\\']) {
            return Self::Setting;
        }
        if words::speak_of_secret(text) || words::make_passphrase(text) {
            return Self::Secret;
        }
        if is_one_piece && (text.contains(['.', ':']) || text == "localhost") {
            Self::Setting
        } else {
            Self::Words
        }
    }
}

/// Whether a text holds what a provider or a generator made, or a password for another machine.
pub(crate) fn is_real_secret(name: &Name, text: &str) -> bool {
    let has_password = password_in(text).is_some_and(|password| !is_weak(&password));
    let has_token = parts_of(text).iter().any(|part| looks_real(part));
    let is_whole_secret = if may_name_secret(name) {
        looks_real(text) || (words::make_passphrase(text) && !words::speak_of_secret(text))
    } else {
        // A host's name or an id can look random too, so any other name needs a clearer sign.
        looks_real(text) && words::is_long_token(text) && !names::names_id(name)
    };
    Look::of(name, text) == Look::Secret && (has_password || has_token || is_whole_secret)
}

/// Whether a setting is worth moving out of its file. This asks for more than [`Look::Secret`] does, since
/// each mistake costs a person work, and for less than [`is_real_secret`], since a weak password counts.
pub(crate) fn is_likely_secret(name: &Name, text: &str) -> bool {
    let is_public = name.as_str().to_ascii_uppercase().contains("PUBLIC");
    if is_public || is_among(text, &FLAGS) || Look::of(name, text) != Look::Secret {
        return false;
    }
    let is_secret_by_name = match NameKind::of(name) {
        NameKind::Secret => true,
        NameKind::Doubtful => {
            let holds_secret = ["SECRET", "PASSW", "HOOK", "DSN"]
                .iter()
                .any(|part| name.as_str().to_ascii_uppercase().contains(part));
            holds_secret && digits_of_number(text).is_none() && !words::is_word(text)
        }
        NameKind::Harmless => false,
    };
    is_secret_by_name || credentials::are_in(text) || is_real_secret(name, text)
}

/// Whether it is pointless to change a value after a former member has seen it.
pub(crate) fn is_mere_setting(name: &Name, text: &str) -> bool {
    let is_switch = is_among(text, &["true", "false"]);
    (names_setting(name) || is_switch) && Look::of(name, text) != Look::Secret
}

fn is_among(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

fn is_log_filter(name: &Name, text: &str) -> bool {
    let ends_in_level = |part: &str| is_among(part.rsplit('=').next().unwrap_or(part), &LOG_LEVELS);
    let is_module = |part: &str| {
        part.chars()
            .all(|c| c.is_ascii_lowercase() || "_:".contains(c))
    };
    let mut parts = text.split(',').map(str::trim);
    name.as_str().to_ascii_uppercase().contains("LOG")
        && parts.clone().any(ends_in_level)
        && parts.all(|part| ends_in_level(part) || is_module(part))
}

fn digits_of_number(text: &str) -> Option<usize> {
    let is_number = text
        .chars()
        .all(|c| c.is_ascii_digit() || "-+_ ".contains(c));
    is_number.then(|| text.chars().filter(char::is_ascii_digit).count())
}

#[cfg(test)]
mod tests;
