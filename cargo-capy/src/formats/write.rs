//! Writes values for other programs. What a format cannot hold is refused, and never changed.

use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::dotenv::quote;
use capy_core::text::steers_terminal;
use capy_core::{Name, RecordId, Value, Values};
use zeroize::Zeroizing;

use super::powershell;
use crate::error::{Error, Result};

/// Docker reads lines with Go's `bufio.Scanner`.
const MAX_DOCKER_LINE_BYTES: usize = (64 << 10) - 1;
const MAX_SECRET_BYTES: usize = 1 << 20;
const MAX_KUBERNETES_NAME_BYTES: usize = 253;
/// A line with no letter or digit is masked only from this length. A lone `{` is in every log, but
/// a longer run of signs may be a password.
const MIN_MASKED_SIGNS_BYTES: usize = 6;

#[derive(Clone, Copy, clap::ValueEnum, Eq, PartialEq)]
pub(crate) enum Output {
    Dotenv,
    Json,
    /// For `eval` in a POSIX shell
    Shell,
    /// For `| Invoke-Expression` in PowerShell
    Powershell,
    /// For `docker run --env-file`
    Docker,
    Yaml,
    /// Masks the values in a GitHub Actions log, and adds them to $GITHUB_ENV
    Github,
    /// A Secret for `kubectl apply`, which --name names
    Kubernetes,
    /// For `EnvironmentFile=` in a unit
    Systemd,
    /// For `env_file` in Docker Compose 2 and later
    Compose,
}

type Text = Zeroizing<String>;

/// The Secret that holds `values`. `name` has passed [`secret_name`].
pub(crate) fn kubernetes_secret(values: &Values, name: &str) -> Result<Text> {
    let size: usize = values
        .values()
        .map(|value| value.expose_bytes().len())
        .sum();
    if size > MAX_SECRET_BYTES {
        let help = "export one package's values with --package, or give the pod a deploy code";
        return Err(Error::failed("a Secret holds at most 1 MiB", help));
    }
    let start = format!(
        "apiVersion: v1\nkind: Secret\nmetadata:\n  name: \"{name}\"\ntype: Opaque\ndata:{}\n",
        if values.is_empty() { " {}" } else { "" }
    );
    Ok(Zeroizing::new(
        [&*start, &write(values, Output::Kubernetes)?].concat(),
    ))
}

/// A Secret's name is a DNS subdomain.
pub(crate) fn secret_name(text: &str) -> std::result::Result<String, &'static str> {
    let is_label = |label: &str| {
        let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.trim_matches('-') == label && label.chars().all(is_allowed)
    };
    if text.len() <= MAX_KUBERNETES_NAME_BYTES && text.split('.').all(is_label) {
        Ok(text.into())
    } else {
        Err("use small letters, digits, `-` and `.`, with a letter or a digit at each end")
    }
}

pub(crate) fn write(values: &Values, format: Output) -> Result<Text> {
    let mut entries = Vec::new();
    let mut refused = Vec::new();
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
        Output::Dotenv
        | Output::Shell
        | Output::Powershell
        | Output::Docker
        | Output::Yaml
        | Output::Github
        | Output::Kubernetes
        | Output::Systemd
        | Output::Compose => entries.concat(),
    }))
}

/// One variable in this format, or the reason that the format cannot hold it.
fn entry(name: &Name, value: &Value, format: Output) -> std::result::Result<Text, &'static str> {
    let name = name.as_str();
    let text = match value.text() {
        Some(text) => text,
        // A Secret is written from the bytes.
        None if format == Output::Kubernetes => "",
        None => return Err("is a file"),
    };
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
        Output::Shell => &[
            "export ",
            name,
            "='",
            &Zeroizing::new(text.replace('\'', "'\\''")),
            "'\n",
        ],
        Output::Powershell => return Ok(powershell::assignment(name, text)),
        Output::Docker if text.contains(['\n', '\r']) => return Err("has more than one line"),
        Output::Docker if name.len() + 1 + text.len() > MAX_DOCKER_LINE_BYTES => {
            return Err("makes a line of 64 KiB or more");
        }
        Output::Docker => &[name, "=", text, "\n"],
        Output::Kubernetes if name.len() > MAX_KUBERNETES_NAME_BYTES => {
            return Err("is longer than a Secret's key may be");
        }
        Output::Kubernetes => &[
            "  \"",
            name,
            "\": \"",
            &Zeroizing::new(BASE64_STANDARD.encode(value.expose_bytes())),
            "\"\n",
        ],
        Output::Systemd if name.contains(['.', '-']) => {
            return Err("is not a name that systemd takes");
        }
        Output::Systemd if text.contains(is_refused_by_systemd) => {
            return Err("holds a character that systemd refuses");
        }
        Output::Systemd => &[name, "=\"", &backslashed(text, "\"\\`$"), "\"\n"],
        Output::Compose => &[
            name,
            "=\"",
            &Zeroizing::new(backslashed(text, "\"\\").replace('$', "$$")),
            "\"\n",
        ],
        Output::Github if name.eq_ignore_ascii_case("NODE_OPTIONS") => {
            return Err("is a name that the runner refuses");
        }
        Output::Github => {
            // The delimiter is random, so that no value can end its own block and start another variable.
            let end = format!("capy_{}", RecordId::random());
            return Ok(Zeroizing::new(
                [name, "<<", &end, "\n", text, "\n", &end, "\n"].concat(),
            ));
        }
    };
    Ok(Zeroizing::new(parts.concat()))
}

fn backslashed(text: &str, special: &str) -> Text {
    let mut out = Zeroizing::new(String::with_capacity(text.len() * 2));
    for c in text.chars() {
        if special.contains(c) {
            out.push('\\');
        }
        out.push(c);
    }
    out
}

/// systemd refuses the byte-order mark, and what Unicode calls noncharacters.
fn is_refused_by_systemd(c: char) -> bool {
    matches!(c, '\u{feff}' | '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe
}

/// A string that JSON and both versions of YAML read alike, and that cannot steer a terminal.
fn double_quoted(text: &str) -> Text {
    // Reserve room for `\uXXXX` in place of every byte, since a string that grows leaves unwiped copies.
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
    let is_worth_masking =
        |line: &&str| line.contains(char::is_alphanumeric) || line.len() >= MIN_MASKED_SIGNS_BYTES;
    let lines = texts
        .flat_map(|text| text.split(['\n', '\r']))
        .map(str::trim)
        .filter(is_worth_masking);
    Zeroizing::new(
        lines
            .map(|line| ["::add-mask::", &line.replace('%', "%25"), "\n"].concat())
            .collect(),
    )
}
