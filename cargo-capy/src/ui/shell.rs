//! Output: data on stdout, and status lines in Cargo's style on stderr.
//!
//! Everything but a value that was asked for passes through [`escape_control`], so that text from a
//! teammate, a file or the server cannot steer the terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anstyle::{AnsiColor, Style};
use clap::ColorChoice;
use serde::Serialize;

use super::progress::Bar;
use crate::error::{Error, Result};
use crate::report::{Notice, Progress, Reporter};
use crate::text::{self, escape_control};

static QUIET: AtomicBool = AtomicBool::new(false);

pub(crate) fn configure(color: ColorChoice, quiet: bool) {
    QUIET.store(quiet, Ordering::Relaxed);
    match color {
        ColorChoice::Auto => {}
        ColorChoice::Always => anstream::ColorChoice::Always.write_global(),
        ColorChoice::Never => anstream::ColorChoice::Never.write_global(),
    }
}

fn is_quiet() -> bool {
    QUIET.load(Ordering::Relaxed)
}

/// What `--color`, `CARGO_TERM_COLOR` and `NO_COLOR` come to for stdout.
pub(crate) fn has_color() -> bool {
    anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never
}

/// Shows what the layers below report.
pub(crate) struct Terminal;

impl Reporter for Terminal {
    fn report(&self, notice: Notice) {
        match notice {
            Notice::Status(verb, message) => status(verb, message),
            Notice::Note(message) => note(message),
            Notice::Warning(message) => warn(message),
            Notice::Details(lines) => details(&lines),
            Notice::Error(failure) => error(&failure),
        }
    }

    fn progress(&self, verb: &'static str, total: Option<usize>) -> Box<dyn Progress> {
        if io::stderr().is_terminal() && !is_quiet() {
            Box::new(Bar::new(verb, total))
        } else {
            Box::new(())
        }
    }
}

fn labelled(color: AnsiColor, label: impl Display, message: impl Display) {
    let style = Style::new().fg_color(Some(color.into())).bold();
    let message = text::without_codes(&escape_control(message));
    let line = format!("{style}{label}{style:#} {message}\n");
    // A failure to write to stderr is ignored, since there is nowhere left to report it.
    let _ = anstream::stderr().write_all(line.as_bytes());
}

pub(crate) fn status(verb: &str, message: impl Display) {
    if !is_quiet() {
        labelled(AnsiColor::Green, format_args!("{verb:>12}"), message);
    }
}

pub(crate) fn note(message: impl Display) {
    if !is_quiet() {
        labelled(AnsiColor::Cyan, "note:", message);
    }
}

/// Shown under `--quiet` too, since most warnings mean that a secret is exposed or missing.
pub(crate) fn warn(message: impl Display) {
    labelled(AnsiColor::Yellow, "warning:", message);
}

pub(crate) fn error(failure: &Error) {
    labelled(AnsiColor::Red, "error:", &failure.cause);
    details(&failure.details);
    if !failure.help.is_empty() {
        labelled(AnsiColor::Cyan, "  help:", &failure.help);
    }
}

fn details(lines: &[String]) {
    for line in text::capped_lines(lines) {
        labelled(AnsiColor::Cyan, "  -", line);
    }
}

/// Writes to stdout as it is. A reader that has gone away changes neither what the command does nor its exit code.
pub(crate) fn raw(bytes: &[u8]) -> Result<()> {
    unless_closed(try_raw(bytes))
}

fn unless_closed(written: io::Result<()>) -> Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.map_err(|error| Error::io("write to", Path::new("standard output"), &error)),
    }
}

/// Like [`raw`], but a reader that has gone away is an error too.
pub(crate) fn try_raw(bytes: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes)?;
    stdout.flush()
}

pub(crate) fn line(text: impl Display) -> Result<()> {
    raw(format!("{}\n", escape_control(text)).as_bytes())
}

/// Prints each item on a line of its own.
pub(crate) fn lines(items: impl IntoIterator<Item = impl Display>) -> Result<()> {
    let mut out = String::new();
    for item in items {
        out += &escape_control(item);
        out.push('\n');
    }
    raw(out.as_bytes())
}

/// Prints rows with their columns lined up.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows: Vec<[String; N]> = rows
        .into_iter()
        .map(|row| row.map(escape_control))
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let mut out = String::new();
    for row in &rows {
        let cells: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        out.extend([cells.trim_end(), "\n"]);
    }
    raw(out.as_bytes())
}

pub(crate) fn json(data: &impl Serialize) -> Result<()> {
    raw(text::to_json(data).as_bytes())
}

/// Prints a line that holds a secret, as it is.
pub(crate) fn secret_line(text: &str) -> Result<()> {
    unless_closed(try_secret_line(text))
}

/// Like [`secret_line`], but a reader that has gone away is an error, since a code that nobody read is lost.
pub(crate) fn try_secret_line(text: &str) -> io::Result<()> {
    try_raw(zeroize::Zeroizing::new([text, "\n"].concat()).as_bytes())
}
