//! Tells whether a setting is a secret, and whether a variable can take its place.

use std::path::{Path, PathBuf};

use capy_core::text::read_file;
use capy_core::workspace::normalize;
use capy_core::{MAX_FILE_VALUE_BYTES, Name};

use super::code::Library;
use super::find::{Group, Reader};
use super::layers::Place;
use crate::formats::Naming;
use crate::{git, secrecy};

/// A file with one of these holds a key, whatever is in it.
const KEY_EXTENSIONS: [&str; 6] = ["key", "p8", "p12", "pfx", "jks", "keystore"];
/// A value that ends in one of these is a path, even if no such file is on this machine.
const PATH_EXTENSIONS: [&str; 6] = ["pem", "der", "crt", "pub", "json", "txt"];
/// A key this long that looks generated is a token, as in a table of who owns each.
const MIN_TOKEN_BYTES: usize = 20;

pub(super) enum Kind {
    Text,
    /// The value is the path of this key file.
    KeyFile(PathBuf),
    /// The secret is the default of loco's `get_env` for this variable.
    Fallback(Name),
}

pub(super) fn kind_of(place: &Place<'_>, group: &Group, top: &Path) -> Option<Kind> {
    let is_token = |key: &String| key.len() >= MIN_TOKEN_BYTES && secrecy::looks_real(key);
    if place.keys.iter().any(is_token) {
        return None;
    }
    let Some(text) = place.text().filter(|text| !is_filled_in(text)) else {
        let is_loco = group.reader == Reader::Loco;
        return is_loco.then(|| fallback_in(place.file.line(place.setting().line)))?;
    };
    if let Some(file) = key_file(text, &group.dir, top) {
        return Some(Kind::KeyFile(file));
    }
    let own_key = place.keys.last()?;
    let name = format!(
        "_{}",
        own_key.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
    );
    let is_secret = secrecy::is_likely_secret(&name.parse().ok()?, text);
    (is_secret && !is_path(text, &group.dir)).then_some(Kind::Text)
}

/// Whether some tool replaces the text, or a part of it, before the program sees it.
fn is_filled_in(text: &str) -> bool {
    let encloses = |open, close| {
        text.split_once(open)
            .is_some_and(|(_, rest)| rest.contains(close))
    };
    (text.contains("get_env") && encloses("{{", "}}"))
        || (text.starts_with("{{") && text.ends_with("}}"))
        || (text.starts_with("${") && text.ends_with('}'))
}

fn fallback_in(line: &str) -> Option<Kind> {
    let (_, arguments) = line.split_once("get_env(")?;
    let argument = |name: &str| {
        let (_, rest) = arguments.split_once(name)?;
        let rest = rest.trim_start().strip_prefix('=')?.trim_start();
        let quote = rest.chars().next().filter(|c| "\"'`".contains(*c))?;
        rest[1..].split(quote).next()
    };
    let name = argument("name")?.parse().ok()?;
    secrecy::is_likely_secret(&name, argument("default")?).then_some(Kind::Fallback(name))
}

fn is_path(text: &str, dir: &Path) -> bool {
    let is_one_word = !text.contains(char::is_whitespace) && !text.contains("://");
    let is_named_so = has_one_of(Path::new(text), &KEY_EXTENSIONS)
        || has_one_of(Path::new(text), &PATH_EXTENSIONS);
    (is_one_word && is_named_so) || dir.join(text).is_file()
}

fn has_one_of(path: &Path, extensions: &[&str]) -> bool {
    let own = path.extension().unwrap_or_default();
    extensions.iter().any(|end| own.eq_ignore_ascii_case(end))
}

/// The untracked key file that `text` is the path of. A key outside the repository is one person's own.
pub(super) fn key_file(text: &str, dir: &Path, top: &Path) -> Option<PathBuf> {
    let path = normalize(&dir.join(text));
    let is_inside = path.starts_with(top)
        && dunce::canonicalize(&path)
            .ok()?
            .starts_with(dunce::canonicalize(top).ok()?);
    if !is_inside {
        return None;
    }
    let bytes = read_file(&path, MAX_FILE_VALUE_BYTES).ok()??;
    let holds_key = has_one_of(&path, &KEY_EXTENSIONS)
        || memchr::memmem::find(&bytes, b"PRIVATE KEY").is_some();
    (holds_key && !git::tracks_path(&path)).then_some(path)
}

/// The options of `import` that give the names which the reader wants.
pub(super) fn naming_for(reader: &Reader) -> Naming {
    match reader {
        Reader::Library(source) => Naming {
            prefix: Some(source.prefix.clone()).filter(|prefix| !prefix.is_empty()),
            separator: Some(source.separator.clone()),
            quotes_for_figment: source.library == Library::Figment,
        },
        Reader::Loco | Reader::Unknown => Naming {
            separator: Some("_".into()),
            ..Naming::default()
        },
        Reader::Cargo | Reader::Shuttle => Naming::default(),
    }
}

/// Why the program would not get this value from a variable, and what to do about that.
pub(super) fn obstacle(place: &Place<'_>, reader: &Reader) -> Option<&'static str> {
    if place.is_personal() {
        return Some(
            "it is one person's own; set its variable in .env.local, where it wins over the shared one",
        );
    }
    if place.setting().is_in_list {
        return Some("it is in a list, which no variable reaches; give it a key of its own");
    }
    let Reader::Library(source) = reader else {
        return None;
    };
    let joined = place.keys.join(&source.separator);
    let read_back = joined.replace(&source.separator, ".");
    if !read_back.split('.').eq(place.keys) {
        return Some(
            "the program would split its name inside a key; rename the key, or use `__` as the separator",
        );
    }
    if joined.contains(char::is_uppercase) {
        return Some(
            "the program reads variables in lower case, so none reaches this key; rename it in lower case",
        );
    }
    let is_changed = source.parses_values
        && !place.setting().is_bare
        && place.text().is_some_and(changes_when_parsed);
    is_changed
        .then_some("`try_parsing` would change its text; turn that off, or choose another value")
}

/// config-rs takes `007` for 7, and gives a program that wants a text "7".
fn changes_when_parsed(text: &str) -> bool {
    let respelt = if let Ok(flag) = text.to_lowercase().parse::<bool>() {
        flag.to_string()
    } else if let Ok(integer) = text.parse::<i64>() {
        integer.to_string()
    } else if let Ok(float) = text.parse::<f64>() {
        float.to_string()
    } else {
        return false;
    };
    respelt != text
}
