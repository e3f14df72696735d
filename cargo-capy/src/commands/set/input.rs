//! Reads the text of a value from stdin, a file or a hidden prompt.

use std::io::IsTerminal;
use std::path::Path;

use capy_core::text::Encoding;
use capy_core::{MAX_VALUE_BYTES, Name, Value};

use crate::error::{Error, Result};
use crate::sys::{PIPES_REWRITE_LINE_ENDS, terminal};
use crate::ui::{prompt, shell};

const FROM_FILE: &str = "`cargo capy set NAME --file FILE`";

/// Whether the line ends of an input are still those that its author wrote.
#[derive(Clone, Copy, Eq, PartialEq)]
enum LineEnds {
    Intact,
    /// The input came through a pipe, on a system whose shell may be PowerShell.
    MayBeRewritten,
}

/// Reads `file`, or else stdin.
pub(super) fn read(name: &Name, file: Option<&Path>) -> Result<Value> {
    let (encoding, input) = match file {
        Some(path) => prompt::secret_in_file(path, MAX_VALUE_BYTES)?,
        None => {
            prompt::secret_with_encoding(&format!("Value of {name} (hidden):"), MAX_VALUE_BYTES)?
        }
    };
    let text = if file.is_some() {
        as_piped(&input, LineEnds::Intact)?
    } else if std::io::stdin().is_terminal() {
        as_pasted(&input)?
    } else {
        as_piped(&input, line_ends_of_stdin())?
    };
    let value = Value::literal(text)?;
    describe_input(name, text, encoding);
    Ok(value)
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
