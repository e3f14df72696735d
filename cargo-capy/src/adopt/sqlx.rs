//! Where sqlx's macros get their database from. They read `.env` while a package is compiled.

use std::fs;

use capy_core::{Name, Value};
use toml_edit::DocumentMut;

use super::encrypted::{Encrypted, above};
use super::packages::Package;

pub(super) const URL: &str = "DATABASE_URL";
const OFFLINE: &str = "SQLX_OFFLINE";

/// Whether the source calls `query!`, or a relative of it such as `query_as!`.
pub(super) fn has_macros(source: &str) -> bool {
    source.match_indices("query").any(|(at, _)| {
        source[at..]
            .trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_')
            .strip_prefix('!')
            .is_some_and(|rest| rest.trim_start().starts_with(['(', '{', '[']))
    })
}

/// Whether these values tell the macros to use saved queries in place of the database.
pub(super) fn is_offline<'a>(values: impl Iterator<Item = (&'a Name, &'a Value)>) -> bool {
    let last = values.filter(|(name, _)| name.as_str() == OFFLINE).last();
    last.and_then(|(_, value)| value.text())
        .is_some_and(|text| text.eq_ignore_ascii_case("true") || text == "1")
}

/// The variable with the database's URL. From 0.9 on, `sqlx.toml` can name another.
pub(super) fn url_name(package: &Package) -> Name {
    let named = || {
        let config: DocumentMut = fs::read_to_string(package.dir.join("sqlx.toml"))
            .ok()?
            .parse()
            .ok()?;
        config
            .get("common")?
            .get("database-url-var")?
            .as_str()?
            .parse()
            .ok()
    };
    named().unwrap_or_else(|| URL.parse().expect("a fixed name"))
}

/// Whether the package's macros connect to the database, and do not use saved queries.
pub(super) fn connects(package: &Package, copies: &[Encrypted]) -> bool {
    let is_set_in_cargo_config = package.dir.ancestors().any(|dir| {
        let config = fs::read_to_string(dir.join(".cargo/config.toml")).unwrap_or_default();
        config
            .lines()
            .any(|line| line.starts_with(OFFLINE) && !line.contains("false"))
    });
    let nearest = above(copies, &package.dir).next();
    !is_set_in_cargo_config && !nearest.is_some_and(|copy| copy.is_offline)
}
