//! Other tools' formats: reading them for `import`, and writing them for `export`.

mod encrypted;
mod envelope;
mod flatten;
mod json;
mod lines;
mod naming;
mod part;
mod powershell;
mod read;
mod settings_file;
mod sourcing;
mod tera;
mod toml;
mod tree;
mod write;
mod yaml;

pub(crate) use encrypted::{Origin, refuse_encrypted_file, refuse_encrypted_values};
pub(crate) use naming::Naming;
pub(crate) use part::{CARGO_ENV_TABLE, Part};
pub(crate) use read::{Input, Reading, read};
pub(crate) use settings_file::{Setting, SettingsFile};
pub(crate) use sourcing::warning_of_sourcing;
pub(crate) use write::{Output, github_masks, kubernetes_secret, secret_name, write};
