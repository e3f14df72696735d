//! Changes a file's values, and leaves its layout, comments, encoding and line ends alone.

use zeroize::Zeroizing;

use super::{Document, Entries, Entry, interpret, scan};
use crate::template::{self, Part};
use crate::text::line_end_of;
use crate::value::push_secret;
use crate::{Error, Name, Result, Value};

/// Whether a value may be written without quotes.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Quoting {
    IfNeeded,
    Always,
}

impl Document {
    /// The file with exactly the entries in `target`. New names go at its end.
    ///
    /// The result is parsed again and compared with `target` before it is returned.
    pub fn rewrite(&self, target: &Entries) -> Result<Zeroizing<Vec<u8>>> {
        let mut out = self.with_values_of(target)?;
        self.append_new_names(&mut out, target)?;
        let bytes = self.encoding.encode(&out);
        if Self::parse(&bytes)?.entries != *target {
            return Err(Error::invalid(
                "the rewritten file would not read back as intended",
                "this is a bug in Capy; please report the file's layout, without its values",
            ));
        }
        Ok(bytes)
    }

    /// The file's text with each value as in `target`, and without the names that `target` lacks.
    fn with_values_of(&self, target: &Entries) -> Result<Zeroizing<String>> {
        let text = self.text.as_str();
        let mut out = Zeroizing::new(String::with_capacity(text.len()));
        let mut copied = 0;
        for assignment in &self.layout.assignments {
            let Some(wanted) = target.get(&assignment.name) else {
                push_secret(&mut out, &text[copied..assignment.whole.start]);
                copied = assignment.whole.end;
                continue;
            };
            // The value is read again, because a name that comes or goes changes what a bare `$NAME` means.
            let reads_as = interpret::read(text, assignment, &|name| target.contains_key(name));
            if reads_as.as_ref() == Ok(wanted) {
                continue;
            }
            push_secret(&mut out, &text[copied..assignment.value.start]);
            copied = assignment.value.end;
            // Without quotes, a comment that touches the value would become part of it.
            let touches_comment = text[copied..].starts_with(|next: char| !next.is_whitespace());
            let quoting = if touches_comment {
                Quoting::Always
            } else {
                Quoting::IfNeeded
            };
            push_entry(&mut out, &assignment.name, wanted, quoting)?;
        }
        push_secret(&mut out, &text[copied..]);
        Ok(out)
    }

    fn append_new_names(&self, out: &mut Zeroizing<String>, target: &Entries) -> Result<()> {
        let line_end = line_end_of(&self.text);
        for (name, entry) in target {
            if self.entries.contains_key(name) {
                continue;
            }
            if !out.is_empty() && !out.ends_with(['\n', '\r']) {
                push_secret(out, line_end);
            }
            push_secret(out, name.as_str());
            push_secret(out, "=");
            push_entry(out, name, entry, Quoting::IfNeeded)?;
            push_secret(out, line_end);
        }
        Ok(())
    }
}

fn push_entry(
    out: &mut Zeroizing<String>,
    name: &Name,
    entry: &Entry,
    quoting: Quoting,
) -> Result<()> {
    match entry {
        Entry::Snippet(snippet) => match quoting {
            Quoting::Always => push_secret(out, &format!("\"{snippet}\"")),
            Quoting::IfNeeded => push_secret(out, snippet.as_str()),
        },
        Entry::Plain(value) => {
            let text = spell(value, quoting, &|_| true).ok_or_else(|| {
                Error::invalid(
                    format!("the value of {name} cannot be written as plain text"),
                    "take it off the `public` list in Cargo.toml",
                )
            })?;
            push_secret(out, &text);
        }
    }
    Ok(())
}

/// Whether a file with the `defined` names can hold `value` in the clear. It cannot hold one that looks
/// like a snippet, or a `${A-b}` that would look like a shell's default.
pub fn can_hold(value: &Value, defined: impl Fn(&str) -> bool) -> bool {
    spell(value, Quoting::IfNeeded, &defined).is_some()
}

/// The text that reads as `value` after an `=`, in a file that defines the hyphenated names that it refers to.
///
/// A shell runs backticks between double quotes, and the other readers know no escape for them. So
/// a value with a backtick gets single quotes even over several lines, wherever all read that alike.
pub fn quote(value: &Value) -> Option<Zeroizing<String>> {
    let simplest = spell(value, Quoting::IfNeeded, &|_| true)?;
    let text = value.text()?;
    if value.is_template() || !text.contains('`') || !fits_single_quotes(text) {
        return Some(simplest);
    }
    let single = Zeroizing::new(["'", text, "'"].concat());
    if reads_back_as(&single, value, &|_| true) {
        Some(single)
    } else {
        Some(simplest)
    }
}

/// Whether other readers take `text` unchanged from between single quotes. There python-dotenv reads
/// two backslashes as one, and dotenvy lets a backslash hide the closing quote.
fn fits_single_quotes(text: &str) -> bool {
    !text.contains(['\'', '\r']) && !text.contains("\\\\") && !text.ends_with('\\')
}

/// Writes `value` with the simplest quotes that can hold it, if it then reads back unchanged.
fn spell(
    value: &Value,
    quoting: Quoting,
    defined: interpret::Defined<'_>,
) -> Option<Zeroizing<String>> {
    let text = value.text()?;
    // `cat .env` must not send somebody else's escape sequences to a terminal.
    if text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\r' | '\t')) {
        return None;
    }
    let mut out = Zeroizing::new(String::new());
    if value.is_template() {
        push_secret(&mut out, "\"");
        push_parts(&mut out, &template::parse(text));
        push_secret(&mut out, "\"");
    } else if quoting == Quoting::IfNeeded && needs_no_quotes(text) {
        push_secret(&mut out, text);
    } else if !text.contains(['\'', '\n', '\r']) {
        push_secret(&mut out, "'");
        push_secret(&mut out, text);
        push_secret(&mut out, "'");
    } else {
        push_secret(&mut out, "\"");
        push_escaped(&mut out, text);
        push_secret(&mut out, "\"");
    }
    reads_back_as(&out, value, defined).then_some(out)
}

fn needs_no_quotes(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.,:/@%+=".contains(c);
    // Unquoted, `NAME=` and `NAME==` could be taken for the last line of wrapped base64.
    text.chars().all(is_plain) && !matches!(text, "" | "=")
}

fn reads_back_as(spelled: &str, value: &Value, defined: interpret::Defined<'_>) -> bool {
    let line = Zeroizing::new(["X=", spelled].concat());
    let Ok(layout) = scan::scan(&line, scan::OnUnusable::Fail) else {
        return false;
    };
    let [assignment] = &layout.assignments[..] else {
        return false;
    };
    let read_back = interpret::read(&line, assignment, defined);
    matches!(read_back, Ok(Entry::Plain(read)) if read == *value)
}

fn push_parts(out: &mut Zeroizing<String>, parts: &[Part<'_>]) {
    for part in parts {
        match part {
            Part::Text(text) => push_escaped(out, text),
            Part::Reference { name, default } => {
                push_secret(out, "${");
                push_secret(out, name);
                if let Some(default) = default {
                    push_secret(out, ":-");
                    push_parts(out, default);
                }
                push_secret(out, "}");
            }
        }
    }
}

fn push_escaped(out: &mut Zeroizing<String>, text: &str) {
    let mut buffer = [0; 4];
    for character in text.chars() {
        let spelled = match character {
            '\n' => "\\n",
            '\r' => "\\r",
            '"' => "\\\"",
            '\\' => "\\\\",
            '$' => "\\$",
            other => other.encode_utf8(&mut buffer),
        };
        push_secret(out, spelled);
    }
}
