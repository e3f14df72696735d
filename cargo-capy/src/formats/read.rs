//! Reads the input of `import`: tells its format, and takes the values that Capy can store.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use capy_core::dotenv::{Dialect, Document, Entry};
use capy_core::text::Encoding;
use capy_core::{Name, Values};
use zeroize::Zeroizing;

use super::encrypted::{Origin, refuse_encrypted_file, refuse_encrypted_values, refuse_sops};
use super::flatten::Flat;
use super::naming::Naming;
use super::part::{Part, no_such_key};
use super::tree::{Flaw, Node};
use super::{envelope, json, lines, tera, toml, yaml};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::text;

#[derive(Clone, Copy, clap::ValueEnum, Eq, PartialEq)]
pub(crate) enum Input {
    Dotenv,
    Json,
    Yaml,
    Toml,
    /// As `docker run --env-file` reads it: no quotes and no escapes
    Docker,
}

/// How an input is to be read.
pub(crate) struct Reading {
    pub(crate) format: Option<Input>,
    pub(crate) part: Part,
    pub(crate) naming: Naming,
}

/// The variables that another tool adds to its output about itself, by their start or whole name.
const BOOKKEEPING_STARTS: [&str; 2] = ["DOTENV_PUBLIC_KEY", "DOTENV_PRIVATE_KEY"];
const BOOKKEEPING_NAMES: [&str; 4] = [
    "DOPPLER_PROJECT",
    "DOPPLER_CONFIG",
    "DOPPLER_ENVIRONMENT",
    "VERCEL_OIDC_TOKEN",
];
/// What Vercel and Infisical print for a value that the caller may not read.
const HIDDEN: [&str; 2] = ["[SENSITIVE]", "<hidden-by-infisical>"];
/// How a value starts that another tool replaces with a secret, and where that is kept.
const POINTERS: [(&str, &str); 6] = [
    ("op://", "1Password"),
    ("keeper://", "Keeper"),
    ("ref+", "a store that vals reads"),
    ("{{resolve:", "AWS"),
    ("@Microsoft.KeyVault(", "Azure Key Vault"),
    ("sm://", "Google Secret Manager"),
];

/// Past this many, the entries that are left out are only counted.
const MAX_NAMED: usize = 20;

/// What could be read from an input.
struct Salvaged {
    values: Values,
    /// Why each other entry is left out.
    left_out: Vec<Error>,
    /// The names that were read and then left out, whose referrers have yet to follow.
    dropped: Vec<Name>,
}

/// Reads a file, or what came from stdin. No error shows any of its text but valid names.
/// `is_stored` tells the names that the environment has already, to which `$NAME` may refer.
pub(crate) fn read(
    cx: &Context,
    bytes: &[u8],
    origin: Origin<'_>,
    reading: &Reading,
    is_stored: &dyn Fn(&str) -> bool,
) -> Result<Values> {
    let label = origin
        .file
        .map_or("stdin".into(), |file| file.display().to_string());
    refuse_encrypted_file(bytes, origin)?;
    let mut salvaged = parse(cx, bytes, origin, reading, &label, is_stored)?;
    refuse_encrypted_values(salvaged.values.values(), origin)?;
    refuse_dotenv_vault(&salvaged.values, &label)?;
    salvaged.drop_bookkeeping(cx);
    salvaged.leave_out_stand_ins(&label);
    salvaged.leave_out_referrers(&label);
    // Whoever names the keys goes on to delete them from the file, so none may be missing.
    if !reading.part.only.is_empty()
        && let Some(why) = salvaged.left_out.first()
    {
        return Err(why.clone());
    }
    salvaged.finish(cx, &label)
}

fn parse(
    cx: &Context,
    bytes: &[u8],
    origin: Origin<'_>,
    reading: &Reading,
    label: &str,
    is_stored: &dyn Fn(&str) -> bool,
) -> Result<Salvaged> {
    let (_, decoded) = Encoding::decode(bytes).map_err(|error| error.in_file(label))?;
    // PowerShell can put a byte-order mark before the one that a text has.
    let as_written = decoded.trim_start_matches('\u{feff}');
    let text = with_line_feeds(as_written);
    refuse_sops(&text, origin)?;
    let format = reading
        .format
        .or_else(|| by_name(origin.file?))
        .unwrap_or_else(|| by_content(&text));
    let tree = match format {
        Input::Dotenv if lines::is_vercels(&text) => lines::vercel(&text),
        Input::Dotenv => {
            refuse_renaming(reading, label)?;
            let mut salvaged = from_dotenv(cx, bytes, label, is_stored)?;
            salvaged.keep_only(&reading.part.only, label, is_stored)?;
            return Ok(salvaged);
        }
        Input::Json => json::parse(&text),
        Input::Yaml if reading.part.only.is_empty() => yaml::parse(&text),
        Input::Yaml => tera::parse(&text),
        Input::Toml => toml::parse(&text),
        // Docker keeps a CR in the middle of a line, so a CR ends a line only in a text with no LF.
        Input::Docker if as_written.contains('\n') => lines::docker(as_written),
        Input::Docker => lines::docker(&text),
    };
    let salvaged = from_tree(cx, tree, reading, label)?;
    salvaged.note_text_like_syntax(cx, format, label);
    Ok(salvaged)
}

pub(super) fn with_line_feeds(text: &str) -> Zeroizing<String> {
    let without_pairs = Zeroizing::new(text.replace("\r\n", "\n"));
    Zeroizing::new(without_pairs.replace('\r', "\n"))
}

/// The values of a dotenv file refer to each other by name, so new names would break them.
fn refuse_renaming(reading: &Reading, label: &str) -> Result<()> {
    if reading.naming == Naming::default() && reading.part.profile.is_none() {
        return Ok(());
    }
    Err(Error::usage(
        format!("{label} is read as dotenv, which has no nested keys and no profiles"),
        "leave out --prefix, --separator, --profile and --quote, or name its --format",
    ))
}

fn refuse_dotenv_vault(values: &Values, label: &str) -> Result<()> {
    if values
        .keys()
        .any(|name| name.as_str().starts_with("DOTENV_VAULT_"))
    {
        return Err(Error::failed(
            format!("{label} is still encrypted by dotenv-vault"),
            "run `npx dotenv-vault decrypt`, and import what that prints",
        ));
    }
    Ok(())
}

fn store_pointed_to(text: &str) -> Option<&'static str> {
    let (start, store) = POINTERS.iter().find(|(start, _)| text.starts_with(start))?;
    // A token in base64 can start with `ref+` too, and has no `://`.
    (!start.ends_with('+') || text.contains("://")).then_some(store)
}

fn is_bookkeeping(name: &str) -> bool {
    BOOKKEEPING_STARTS
        .iter()
        .any(|start| name.starts_with(start))
        || BOOKKEEPING_NAMES.contains(&name)
}

impl Salvaged {
    /// Keeps just these names of a dotenv file, or all if there are none.
    fn keep_only(
        &mut self,
        only: &[String],
        label: &str,
        is_stored: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        if only.is_empty() {
            return Ok(());
        }
        if let Some(missing) = only
            .iter()
            .find(|key| !self.values.contains_key(key.as_str()))
        {
            let flaws = self
                .left_out
                .iter()
                .take(MAX_NAMED)
                .map(|why| why.cause.clone());
            return Err(no_such_key(missing, label).listing(flaws.collect()));
        }
        let is_named = |name: &str| only.iter().any(|key| key == name);
        for (name, value) in self
            .values
            .iter()
            .filter(|(name, _)| is_named(name.as_str()))
        {
            for to in value.references() {
                if self.values.contains_key(to) && !is_named(to) && !is_stored(to) {
                    return Err(Error::failed(
                        format!("{label}: {name} refers to {to}"),
                        format!("add --only {to}"),
                    ));
                }
            }
        }
        self.values.retain(|name, _| is_named(name.as_str()));
        self.left_out.clear();
        Ok(())
    }

    fn drop_bookkeeping(&mut self, cx: &Context) {
        let names = text::list(
            self.values
                .keys()
                .filter(|name| is_bookkeeping(name.as_str())),
        );
        if !names.is_empty() {
            cx.note(format_args!(
                "leaving out {names}, which the other tool added about itself"
            ));
        }
        self.values.retain(|name, _| !is_bookkeeping(name.as_str()));
    }

    /// Leaves out each value that only stands for one which is kept elsewhere.
    fn leave_out_stand_ins(&mut self, label: &str) {
        let mut stand_ins = Vec::new();
        for (name, value) in &self.values {
            let Some(text) = value.text() else {
                continue;
            };
            if HIDDEN.contains(&text) {
                stand_ins.push((
                    name.clone(),
                    "a mark that the other tool hides its value".to_owned(),
                ));
            } else if let Some(place) = store_pointed_to(text) {
                stand_ins.push((name.clone(), format!("a reference into {place}")));
            }
        }
        for (name, what) in stand_ins {
            let cause = format!("{label}: {name} is only {what}");
            self.leave_out(name, Error::failed(cause, "set it with `cargo capy set`"));
        }
    }

    /// A value that refers to one that is left out would silently lack a part.
    fn leave_out_referrers(&mut self, label: &str) {
        let mut referrers = BTreeMap::<String, Vec<Name>>::new();
        for (name, value) in &self.values {
            for to in value.references() {
                referrers
                    .entry(to.to_owned())
                    .or_default()
                    .push(name.clone());
            }
        }
        while let Some(to) = self.dropped.pop() {
            for name in referrers.remove(to.as_str()).unwrap_or_default() {
                let cause = format!("{label}: {name} refers to {to}");
                self.leave_out(name, Error::failed(cause, format!("mend {to}")));
            }
        }
    }

    fn leave_out(&mut self, name: Name, why: Error) {
        if self.values.remove(&name).is_some() {
            self.left_out.push(why);
            self.dropped.push(name);
        }
    }

    /// Names the values that are text by the format's rules, and that the file's writer may have meant otherwise.
    fn note_text_like_syntax(&self, cx: &Context, format: Input, label: &str) {
        let is_like_syntax = |text: &str| {
            let is_null = format == Input::Yaml && ["null", "Null", "NULL", "~"].contains(&text);
            let has_braces = text.contains("${") || (text.contains("{{") && text.contains("}}"));
            is_null || (has_braces && store_pointed_to(text).is_none())
        };
        let doubtful = self
            .values
            .iter()
            .filter(|(_, value)| value.text().is_some_and(is_like_syntax));
        let names = text::list(doubtful.map(|(name, _)| name));
        if !names.is_empty() {
            cx.note(format_args!(
                "{label} has what looks like a reference or a null in {names}, which is plain text in this format; check that you mean it so"
            ));
        }
    }

    /// Warns of what is left out. If no value remains, the last of those warnings is the error.
    fn finish(mut self, cx: &Context, label: &str) -> Result<Values> {
        let more = self.left_out.len().saturating_sub(MAX_NAMED);
        self.left_out.truncate(MAX_NAMED);
        let outcome = if !self.values.is_empty() {
            Ok(self.values)
        } else if let Some(last) = self.left_out.pop() {
            Err(last)
        } else {
            Err(Error::failed(
                format!("{label} holds no variables"),
                "check the command that made it",
            ))
        };
        for why in &self.left_out {
            cx.warn(format_args!(
                "{}, so it is left out; {}",
                why.cause, why.help
            ));
        }
        if more > 0 {
            cx.warn(format_args!("{more} more are left out"));
        }
        outcome
    }
}

fn from_tree(
    cx: &Context,
    tree: std::result::Result<Node, Flaw>,
    reading: &Reading,
    label: &str,
) -> Result<Salvaged> {
    let located =
        |flaw: Flaw| Error::failed(format!("{label}:{}: {}", flaw.line, flaw.cause), flaw.help);
    let (fields, tool) = tree.and_then(envelope::open).map_err(located)?;
    if let Some(tool) = tool {
        cx.note(format_args!(
            "{label} is from {tool}, so only the values inside it are read"
        ));
    }
    let fields = reading.part.take(fields, label)?;
    let Flat {
        values, left_out, ..
    } = Flat::of(&fields, &reading.naming).map_err(located)?;
    let spaced = values
        .iter()
        .filter(|(_, value)| matches!(value.expose_bytes(), [.., b' ' | b'\t']));
    let spaced = text::list(spaced.map(|(name, _)| name));
    if !spaced.is_empty() {
        cx.note(format_args!(
            "{label} has a space at the end of {spaced}, which stays part of the value"
        ));
    }
    if values.len() == 1
        && values
            .get("data")
            .is_some_and(|value| value.expose_bytes().contains(&b'\n'))
    {
        cx.warn("the one variable `data` may be a whole file; if it came from SOPS, decrypt it without --output-type");
    }
    let left_out = left_out.into_iter().map(located).collect();
    Ok(Salvaged {
        values,
        left_out,
        dropped: Vec::new(),
    })
}

pub(super) fn by_name(file: &Path) -> Option<Input> {
    match file.extension()?.to_ascii_lowercase().to_str()? {
        "json" => Some(Input::Json),
        "yaml" | "yml" => Some(Input::Yaml),
        "toml" => Some(Input::Toml),
        "env" => Some(Input::Dotenv),
        _ if file.file_name()?.to_str()?.starts_with(".env") => Some(Input::Dotenv),
        _ => None,
    }
}

/// Guesses the format from the first line that is neither blank nor a comment.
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
    if first.starts_with('{') || is_json_list {
        return Input::Json;
    }
    if first.starts_with('[') {
        return Input::Toml;
    }
    if first.starts_with(['-', '%']) {
        return Input::Yaml;
    }
    let Some(separator) = first.find(['=', ':']) else {
        return Input::Dotenv;
    };
    let (name, rest) = first.split_at(separator);
    if rest.starts_with(':') {
        return Input::Yaml;
    }
    // A dotenv file may have `NAME = value` too, but TOML has no `${…}` references.
    if name.ends_with(' ') && !text.contains("${") && toml::parse(text).is_ok() {
        return Input::Toml;
    }
    Input::Dotenv
}

fn from_dotenv(
    cx: &Context,
    bytes: &[u8],
    label: &str,
    is_stored: &dyn Fn(&str) -> bool,
) -> Result<Salvaged> {
    let (document, left_out) = Document::salvage_for_import(bytes, is_stored).map_err(|error| {
        let failure = Error::from(error.in_file(label));
        let other = "if this is not a dotenv file, name its --format; if a tool wrote it, ask that for JSON";
        Error { help: format!("{}; {other}", failure.help), ..failure }
    })?;
    for warning in document.warnings() {
        cx.warn(format_args!("{label}:{}: {warning}", warning.line));
    }
    let mut values = Values::new();
    for (name, entry) in document.entries() {
        match entry {
            Entry::Plain(value) => {
                values.insert(name.clone(), value.clone());
            }
            Entry::Snippet(_) => {
                return Err(Error::failed(
                    format!("{label} is encrypted by Capy, at {name}"),
                    "in its own project, `cargo capy export --env NAME` prints the values to pipe in here",
                ));
            }
        }
    }
    // Most tools escape nothing when they write this format, and Node's reader unescapes next to nothing.
    let mut doubtful = BTreeSet::from_iter(document.differing_in(Dialect::Node));
    // A shell or Compose would replace a `$NAME` that stays text here.
    for name in document.differing_in(Dialect::Shell) {
        if values
            .get(name)
            .is_some_and(|value| !value.is_template() && value.expose_bytes().contains(&b'$'))
        {
            doubtful.insert(name);
        }
    }
    for (name, value) in &values {
        if value.expose_bytes().contains(&b'\\') {
            doubtful.insert(name);
        }
    }
    let doubtful = text::list(doubtful);
    if !doubtful.is_empty() {
        cx.note(format_args!(
            "tools disagree about the `$`, `#` or backslash in {doubtful}; if one wrote {label}, check those, or import its JSON"
        ));
    }
    let left_out = left_out
        .into_iter()
        .map(|why| why.in_file(label).into())
        .collect();
    Ok(Salvaged {
        values,
        left_out,
        dropped: Vec::new(),
    })
}
