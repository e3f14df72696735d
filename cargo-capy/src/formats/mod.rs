//! Other tools' formats: reading them for `import`, and writing them for `export`.

mod encrypted;
mod json;
mod toml;
mod tree;
mod write;
mod yaml;

use std::path::Path;

use capy_core::Values;
use capy_core::dotenv::{Document, Entry};
use capy_core::text::Encoding;
use zeroize::Zeroizing;

pub(crate) use encrypted::{Origin, refuse_encrypted_values};
pub(crate) use write::{Output, github_masks, write};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::text;
use tree::{Field, Flaw, Node};

#[derive(Clone, Copy, clap::ValueEnum, Eq, PartialEq)]
pub(crate) enum Input {
    Dotenv,
    Json,
    Yaml,
    Toml,
    /// As `docker run --env-file` reads it: no quotes and no escapes
    Docker,
}

/// What another tool adds to its output about itself.
fn is_bookkeeping(name: &str) -> bool {
    ["DOTENV_PUBLIC_KEY", "DOTENV_PRIVATE_KEY"].iter().any(|start| name.starts_with(start))
        || ["DOPPLER_PROJECT", "DOPPLER_CONFIG", "DOPPLER_ENVIRONMENT"].contains(&name)
}

/// Reads a file, or what came from stdin. No error shows any of its text but valid names.
pub(crate) fn read(
    cx: &Context,
    bytes: &[u8],
    origin: Origin<'_>,
    format: Option<Input>,
) -> Result<Values> {
    let file = origin.file;
    let label = file.map_or("stdin".into(), |file| file.display().to_string());
    encrypted::refuse_encrypted_file(bytes, origin)?;
    let (_, text) = Encoding::decode(bytes).map_err(|error| error.in_file(&label))?;
    let text = Zeroizing::new(Zeroizing::new(text.replace("\r\n", "\n")).replace('\r', "\n"));
    encrypted::refuse_sops(&text, origin)?;
    let tree = match format.or_else(|| by_name(file?)).unwrap_or_else(|| by_content(&text)) {
        Input::Dotenv => None,
        Input::Json => Some(json::parse(&text)),
        Input::Yaml => Some(yaml::parse(&text)),
        Input::Toml => Some(toml::parse(&text)),
        Input::Docker => Some(docker(&text)),
    };
    let mut values = match tree {
        Some(tree) => tree.and_then(tree::flatten).map_err(|flaw| flaw.in_file(&label))?,
        None => dotenv(cx, bytes, &label)?,
    };
    refuse_encrypted_values(values.values(), origin)?;
    let skipped = text::list(values.keys().filter(|name| is_bookkeeping(name.as_str())));
    if !skipped.is_empty() {
        cx.note(format_args!("leaving out {skipped}, which the other tool added about itself"));
    }
    values.retain(|name, _| !is_bookkeeping(name.as_str()));
    if values.is_empty() {
        return Err(Error::failed(
            format!("{label} holds no variables"),
            "check the command that made it",
        ));
    }
    Ok(values)
}

fn by_name(file: &Path) -> Option<Input> {
    match file.extension()?.to_ascii_lowercase().to_str()? {
        "json" => Some(Input::Json),
        "yaml" | "yml" => Some(Input::Yaml),
        "toml" => Some(Input::Toml),
        "env" => Some(Input::Dotenv),
        _ => file.file_name()?.to_str()?.starts_with(".env").then_some(Input::Dotenv),
    }
}

fn by_content(text: &str) -> Input {
    let first = text
        .lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with('#'))
        .unwrap_or_default();
    let is_json_list = text
        .trim_start()
        .strip_prefix('[')
        .is_some_and(|rest| rest.trim_start().starts_with(['{', ']']));
    match first.find(['=', ':']).map(|at| first.split_at(at)) {
        _ if first.starts_with('{') || is_json_list => Input::Json,
        _ if first.starts_with('[') => Input::Toml,
        _ if first.starts_with(['-', '%']) => Input::Yaml,
        Some((_, rest)) if rest.starts_with(':') => Input::Yaml,
        Some((name, _))
            if name.ends_with(' ') && !text.contains("${") && toml::parse(text).is_ok() =>
        {
            Input::Toml
        }
        _ => Input::Dotenv,
    }
}

fn dotenv(cx: &Context, bytes: &[u8], label: &str) -> Result<Values> {
    let document = Document::parse(bytes).map_err(|error| {
        let failure = Error::from(error.in_file(label));
        Error {
            help: format!("{}; if this is not a dotenv file, name its --format", failure.help),
            ..failure
        }
    })?;
    for warning in document.warnings() {
        cx.warn(format_args!("{label}:{}: {warning}", warning.line));
    }
    let plain = |(name, entry): (&capy_core::Name, &Entry)| match entry {
        Entry::Plain(value) => Ok((name.clone(), value.clone())),
        Entry::Snippet(_) => Err(Error::failed(
            format!("{label} is encrypted by Capy, at {name}"),
            "in its own project, `cargo capy export --env NAME` prints the values to pipe in here",
        )),
    };
    document.entries().iter().map(plain).collect()
}

fn docker(text: &str) -> std::result::Result<Node, Flaw> {
    let lines = text
        .lines()
        .map(str::trim_start)
        .zip(1..)
        .filter(|(text, _)| !text.is_empty() && !text.starts_with('#'));
    let field = |(text, line): (&str, usize)| {
        tree::check_count(line, line)?;
        let (key, value) = text.split_once('=').ok_or(Flaw::new(
            line,
            "this line has no `=`",
            "give it a value, or remove it",
        ))?;
        Ok(Field { key: key.into(), line, node: Node::text(value) })
    };
    lines.map(field).collect::<std::result::Result<_, _>>().map(Node::Map)
}
