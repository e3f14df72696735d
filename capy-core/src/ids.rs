//! Public identifiers. Each is checked when it is parsed, since they become paths and URLs.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result};

const MAX_ENV_NAME_BYTES: usize = 32;
/// A reader derives the key of every earlier generation, so an untrusted number needs a bound.
const MAX_GENERATION: u16 = 9999;

/// Serialises a type as its `Display` text, and checks it with `FromStr` on the way back.
macro_rules! serde_as_text {
    ($type:ty) => {
        #[cfg(feature = "wire")]
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        #[cfg(feature = "wire")]
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(
                deserializer: D,
            ) -> std::result::Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// Declares a newtype around checked text. The caller writes `FromStr`.
macro_rules! text_type {
    ($(#[$doc:meta])* $name:ident($text:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
        pub struct $name($text);

        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        $crate::ids::serde_as_text!($name);
    };
}
pub(crate) use text_type;

/// Declares an id of a fixed number of lower-case hex digits. `$what` names it in errors.
macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident, $digits:literal, $what:literal) => {
        text_type!($(#[$doc])* $name(String));

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
                if text.len() == $digits && text.bytes().all(hex) {
                    return Ok(Self(text.to_owned()));
                }
                Err(Error::invalid(
                    concat!($what, " must be ", $digits, " lower-case hex digits"),
                    "copy it again, whole",
                ))
            }
        }
    };
}

/// Declares an id that is the 256-bit output of a hash or a derivation.
macro_rules! digest_id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        hex_id!($(#[$doc])* $name, 64, $what);

        #[cfg(feature = "hash")]
        impl $name {
            #[allow(dead_code, reason = "only a member's machine derives a key check")]
            pub(crate) fn from_bytes(bytes: &[u8; 32]) -> Self {
                Self(hex::encode(bytes))
            }
        }
    };
}

/// Declares an id of 128 bits that can be picked at random.
macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        hex_id!($(#[$doc])* $name, 32, $what);

        #[cfg(feature = "wire")]
        impl $name {
            /// A new id of 128 random bits.
            pub fn random() -> Self {
                Self(hex::encode(crate::random_bytes::<16>()))
            }
        }
    };
}

random_id!(
    /// A team, with one phrase and one master key.
    OrgId, "an org id"
);
random_id!(
    /// A folder with its own lockfile and environments, within an org.
    ProjectId, "a project id"
);
random_id!(
    /// A person on one server.
    UserId, "a user id"
);
random_id!(
    /// The server's record that an outer wrap is bound to, such as a device.
    RecordId, "a record id"
);
random_id!(
    /// One home folder, as one account knows it. It ties sessions to devices, and is no secret.
    MachineId, "a machine id"
);
digest_id!(
    /// The SHA-256 of a blob.
    BlobId, "a blob id"
);
digest_id!(
    /// The SHA-256 of a revision's header and seal.
    RevisionId, "a revision id"
);
digest_id!(
    /// Recognises a master key. It is public and authorises nothing.
    KeyCheck, "a key check"
);

digest_id!(
    /// The SHA-256 of a ticket's secret, or of the proof of a phrase.
    SecretHash,
    "the hash of a secret"
);

text_type!(
    /// The name of an environment, such as `dev` or `production`.
    EnvName(String)
);

impl EnvName {
    /// The environment whose working copy is `.env`.
    pub fn dev() -> Self {
        Self("dev".into())
    }

    /// Whether this is `dev`.
    pub fn is_dev(&self) -> bool {
        self.0 == "dev"
    }

    /// The file name of this environment's working copy, unless a setting names another.
    pub fn default_file(&self) -> String {
        if self.is_dev() {
            ".env".into()
        } else {
            format!(".env.{self}")
        }
    }

    /// The files of personal values for this environment, which are never synced. The later wins.
    pub fn override_files(&self) -> [String; 2] {
        [".env.local".into(), format!(".env.{self}.local")]
    }
}

impl FromStr for EnvName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if matches!(text, "local" | "example" | "sample" | "template") {
            return Err(Error::invalid(
                format!("`{text}` cannot be an environment, since .env.{text} is never synced"),
                "choose another name",
            ));
        }
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        let starts_well = text.starts_with(|first: char| first.is_ascii_lowercase());
        if starts_well && text.len() <= MAX_ENV_NAME_BYTES && text.bytes().all(allowed) {
            return Ok(Self(text.to_owned()));
        }
        Err(Error::invalid(
            "an environment's name is a lower-case letter, then up to 31 more, digits or hyphens",
            "use a name such as `staging` or `prod-eu`",
        ))
    }
}

/// One environment of one project: the unit that has its own key and its own chain.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct EnvId {
    /// The project.
    pub project: ProjectId,
    /// The environment.
    pub env: EnvName,
}

impl fmt::Display for EnvId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.project, self.env)
    }
}

impl FromStr for EnvId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (project, env) = text.split_once('/').unwrap_or((text, ""));
        Ok(Self {
            project: project.parse()?,
            env: env.parse()?,
        })
    }
}
serde_as_text!(EnvId);

/// Which of an environment's successive keys is meant, counted from 1.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[cfg_attr(feature = "wire", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "wire", serde(try_from = "i64"))]
pub struct Generation(u16);

impl Generation {
    /// The generation of a new environment.
    pub const FIRST: Self = Self(1);

    /// From this one on, only an owner takes an environment further, and a new phrase starts it
    /// again at the first. So nobody can use the generations up for good.
    pub const RESERVE: Self = Self(5000);

    /// The generation that an environment at this one has under a new phrase.
    #[must_use]
    pub fn under_new_phrase(self) -> Self {
        if self >= Self::RESERVE {
            Self::FIRST
        } else {
            self
        }
    }

    /// The number.
    pub fn get(self) -> i64 {
        self.0.into()
    }

    /// The generation after this one.
    pub fn next(self) -> Result<Self> {
        Self::try_from(self.get() + 1).map_err(|error| {
            error.with_help(
                "an owner runs `cargo capy rotate-seed --keep-access`, which starts the generations again",
            )
        })
    }

    /// This generation and each before it, newest first.
    pub fn and_earlier(self) -> impl Iterator<Item = Self> {
        (1..=self.0).rev().map(Self)
    }
}

impl TryFrom<i64> for Generation {
    type Error = Error;

    fn try_from(number: i64) -> Result<Self> {
        match u16::try_from(number) {
            Ok(number @ 1..=MAX_GENERATION) => Ok(Self(number)),
            _ => Err(Error::invalid(
                "a key generation must be from 1 to 9999",
                "move the values to an environment with another name",
            )),
        }
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
