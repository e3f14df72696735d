//! `set`: reads a value from stdin, a file or a hidden prompt, and pushes it.

use std::io::IsTerminal;
use std::path::PathBuf;

use capy_core::text::Encoding;
use capy_core::wire::Action;
use capy_core::{MAX_VALUE_BYTES, Name, Value};
use clap::Args;

use crate::context::Context;
use crate::engine::history;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::sys::{PIPES_REWRITE_LINE_ENDS, terminal};
use crate::ui::options::{Message, Variable, examples};
use crate::ui::prompt::Need;
use crate::ui::{prompt, shell, stored_file, variable};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy set STRIPE_KEY --env production -m rotated",
    "cargo capy set SSH_KEY --file id_ed25519",
    "cargo capy set TLS_KEY --as-file key.p12"
];

const FROM_FILE: &str = "`cargo capy set NAME --file FILE`";

#[derive(Args)]
pub(crate) struct Opts {
    #[command(flatten)]
    variable: Variable,
    /// Read the value from this file
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Store this file's bytes. Programs get the path of a private copy
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    as_file: Option<PathBuf>,
    #[command(flatten)]
    message: Message,
}

/// Whether the line ends of an input are still those that its author wrote.
#[derive(Clone, Copy, Eq, PartialEq)]
enum LineEnds {
    Intact,
    /// The input came through a pipe, on a system whose shell may be PowerShell.
    MayBeRewritten,
}

pub(crate) fn run(cx: &Context, opts: Opts) -> Result<()> {
    let name = opts.variable.name()?;
    let project = Project::open(cx)?;
    if let Some(path) = &opts.as_file {
        let file = Value::file(stored_file::read(&name, path)?);
        variable::push(
            &project,
            &name,
            Some(file),
            opts.message,
            &mut LazyOrg::default(),
        )?;
        stored_file::advise(path);
        return Ok(());
    }
    let (encoding, input) = match &opts.file {
        Some(path) => prompt::secret_in_file(path, MAX_VALUE_BYTES)?,
        None => {
            prompt::secret_with_encoding(&format!("Value of {name} (hidden):"), MAX_VALUE_BYTES)?
        }
    };
    let text = if opts.file.is_some() {
        as_piped(&input, LineEnds::Intact)?
    } else if std::io::stdin().is_terminal() {
        as_pasted(&input)?
    } else {
        as_piped(&input, line_ends_of_stdin())?
    };
    let value = Value::literal(text)?;
    describe_input(&name, text, encoding);
    let is_typed = opts.file.is_none() && std::io::stdin().is_terminal();
    let mut access = LazyOrg::default();
    let mut blanks_a_value = false;
    if text.trim().is_empty() && !is_typed {
        blanks_a_value = confirm_blanking(&project, &name, &mut access)?;
    }

    variable::push(&project, &name, Some(value), opts.message, &mut access)?;
    if blanks_a_value {
        let env = cx.env_or_dev();
        shell::warn(format_args!(
            "{name} had a value in {env}; if the command that gave the input failed, `cargo capy log --env {env}` shows the revision to give to `cargo capy rollback`"
        ));
    }
    Ok(())
}

/// A command that fails at the start of a pipe leaves the input empty. Gives whether that replaces a value.
fn confirm_blanking(project: &Project, name: &Name, access: &mut LazyOrg) -> Result<bool> {
    let env = project.cx.env_or_dev();
    project.as_member()?;
    let access = access.get(project)?;
    access.approve_env(project, Action::Change, &env)?;
    let present = history::present_values(project, access, &env)?;
    if present
        .get(name)
        .is_none_or(|value| value.text().is_some_and(|text| text.trim().is_empty()))
    {
        return Ok(false);
    }

    let question = format!("Replace the value of {name} in {env} with nothing?");
    if !prompt::confirm(&question, project.cx.yes, Need::YesInTerminalBesidePipe)? {
        return Err(Error::needs_decision(
            format!("the input was empty, so {name} was left as it is"),
            "check the command that gave the input, or pass --yes",
        ));
    }
    Ok(true)
}

/// Says what may surprise the user about a value that they cannot see.
fn describe_input(name: &Name, text: &str, encoding: Encoding) {
    match encoding {
        Encoding::Utf8 => {}
        Encoding::Utf8Bom => shell::note("the input's byte-order mark is no part of the value"),
        Encoding::Utf16Le | Encoding::Utf16Be => {
            shell::note("the input is UTF-16, and is stored as UTF-8")
        }
    }
    if text.is_empty() {
        shell::warn(format_args!("the input was empty, so {name} will be empty"));
    }
    let lines = text.lines().count();
    if lines > 1 && prompt::is_possible() {
        shell::status("Read", format_args!("{lines} lines"));
    }
}

fn line_ends_of_stdin() -> LineEnds {
    if PIPES_REWRITE_LINE_ENDS && is_from_pipe() {
        LineEnds::MayBeRewritten
    } else {
        LineEnds::Intact
    }
}

/// Tells a pipe from a redirected file. A pipe that has been read to its end has no length, on any
/// system, while a file keeps its own.
fn is_from_pipe() -> bool {
    let metadata = terminal::duplicate(std::io::stdin()).and_then(|stdin| stdin.metadata());
    !metadata.is_ok_and(|metadata| metadata.len() > 0)
}

/// The value in a file or a pipe. A single line loses its line end, and any other text is kept whole.
///
/// PowerShell ends each line that it pipes with CRLF, whatever it ended in before, and adds one to a
/// whole text. That can be undone only for a single line, so several such lines are refused.
fn as_piped(input: &str, line_ends: LineEnds) -> Result<&str> {
    let without_end = input.strip_suffix("\r\n").or(input.strip_suffix('\n'));
    if let Some(line) = without_end
        && !line.contains('\n')
    {
        return Ok(line);
    }
    if line_ends == LineEnds::MayBeRewritten && input.ends_with("\r\n") {
        return Err(Error::failed(
            "the input has several lines and ends in CRLF, so PowerShell's `|` may have changed its line ends",
            format!(
                "nothing was stored; paste it at the prompt of `cargo capy set NAME`, or run {FROM_FILE}"
            ),
        ));
    }
    Ok(input)
}

/// The value that was typed or pasted at the prompt. A single line loses its line ends.
///
/// tmux pastes each CRLF as two line ends. That cannot be told from a text with an empty line after
/// every line, so such a text is refused.
fn as_pasted(input: &str) -> Result<&str> {
    let text = input.trim_end_matches('\n');
    if !text.contains('\n') {
        return Ok(text);
    }
    let has_single_line_end = input.split("\n\n").any(|piece| piece.contains('\n'));
    if !has_single_line_end {
        return Err(Error::failed(
            "every line of the paste has an empty one after it, as when a terminal doubles Windows line ends",
            format!("nothing was stored; give the text in a file, as with {FROM_FILE}"),
        ));
    }
    Ok(input)
}

#[cfg(test)]
mod tests {
    use super::LineEnds::{Intact, MayBeRewritten};
    use super::as_piped;

    #[test]
    fn line_ends_that_powershell_may_have_changed_are_refused() {
        for input in [
            "one\r\ntwo\r\n",
            "one\ntwo\n\r\n",
            "one\n\r\n",
            "one\r\n\r\n",
        ] {
            assert!(as_piped(input, MayBeRewritten).is_err(), "{input:?}");
            assert_eq!(as_piped(input, Intact).ok(), Some(input));
        }
        assert_eq!(as_piped("one\r\n", MayBeRewritten).ok(), Some("one"));
        assert_eq!(
            as_piped("one\ntwo\n", MayBeRewritten).ok(),
            Some("one\ntwo\n")
        );
    }
}
