//! Writes values for other programs. What a format cannot hold is refused, and never changed.

use capy_core::dotenv::quote;
use capy_core::text::steers_terminal;
use capy_core::{Name, RecordId, Value, Values};
use zeroize::Zeroizing;

use crate::error::{Error, Result};

/// Docker reads lines with Go's `bufio.Scanner`.
const MAX_DOCKER_LINE_BYTES: usize = (64 << 10) - 1;

#[derive(Clone, Copy, clap::ValueEnum, Eq, PartialEq)]
pub(crate) enum Output {
    Dotenv,
    Json,
    /// For `eval` in a POSIX shell
    Shell,
    /// For `docker run --env-file`
    Docker,
    Yaml,
    /// Masks the values in a GitHub Actions log, and adds them to $GITHUB_ENV
    Github,
}

type Text = Zeroizing<String>;

pub(crate) fn write(values: &Values, format: Output) -> Result<Text> {
    let (mut entries, mut refused) = (Vec::new(), Vec::new());
    for (name, value) in values {
        match entry(name, value, format) {
            Ok(text) => entries.push(text),
            Err(why) => refused.push(format!("{name} {why}")),
        }
    }
    if !refused.is_empty() {
        let help = "nothing was written; --format json holds every value, and `cargo capy exec` gives it to a program";
        return Err(Error::failed("this format cannot hold every value", help).listing(refused));
    }
    let entries: Vec<&str> = entries.iter().map(|entry| entry.as_str()).collect();
    Ok(Zeroizing::new(match format {
        Output::Json | Output::Yaml if entries.is_empty() => "{}\n".into(),
        Output::Json => ["{\n", &Zeroizing::new(entries.join(",\n")), "\n}\n"].concat(),
        _ => entries.concat(),
    }))
}

fn entry(name: &Name, value: &Value, format: Output) -> std::result::Result<Text, &'static str> {
    let (name, text) = (name.as_str(), value.expose());
    let parts: &[&str] = match format {
        Output::Dotenv => &[
            name,
            "=",
            &quote(value).ok_or("holds a control character, or looks like a snippet")?,
            "\n",
        ],
        Output::Json => &["  \"", name, "\": ", &double_quoted(text)],
        Output::Yaml => &["\"", name, "\": ", &double_quoted(text), "\n"],
        Output::Shell if name.contains(['.', '-']) => {
            return Err("is not a name that a shell takes");
        }
        Output::Shell => {
            &["export ", name, "='", &Zeroizing::new(text.replace('\'', "'\\''")), "'\n"]
        }
        Output::Docker if text.contains(['\n', '\r']) => return Err("has more than one line"),
        Output::Docker if name.len() + 1 + text.len() > MAX_DOCKER_LINE_BYTES => {
            return Err("makes a line of 64 KiB or more");
        }
        Output::Docker => &[name, "=", text, "\n"],
        Output::Github if name.eq_ignore_ascii_case("NODE_OPTIONS") => {
            return Err("is a name that the runner refuses");
        }
        Output::Github => {
            // Random, so that no value can end its own block and start another variable.
            let end = format!("capy_{}", RecordId::random());
            return Ok(Zeroizing::new([name, "<<", &end, "\n", text, "\n", &end, "\n"].concat()));
        }
    };
    Ok(Zeroizing::new(parts.concat()))
}

/// A string that JSON and both versions of YAML read alike, and that cannot steer a terminal.
fn double_quoted(text: &str) -> Text {
    let mut out = Zeroizing::new(String::with_capacity(text.len() * 6 + 2));
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str("\\n"),
            _ if steers_terminal(c) || "\u{2028}\u{2029}\u{feff}\u{fffe}\u{ffff}".contains(c) => {
                out.push_str(&format!("\\u{:04x}", u32::from(c)));
            }
            _ => out.push(c),
        }
    }
    out.push('"');
    out
}

/// The runner masks its log line by line, so each line of a value gets a command of its own.
pub(crate) fn github_masks<'a>(texts: impl Iterator<Item = &'a str>) -> Text {
    // A `{` is in every log. A longer run of signs may be a password.
    let is_worth_it = |line: &&str| line.contains(char::is_alphanumeric) || line.len() >= 6;
    let lines = texts.flat_map(|text| text.split(['\n', '\r'])).map(str::trim).filter(is_worth_it);
    Zeroizing::new(
        lines.map(|line| ["::add-mask::", &line.replace('%', "%25"), "\n"].concat()).collect(),
    )
}
