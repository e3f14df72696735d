//! The formats that look like dotenv, but have each value on one line and know no references.

use std::collections::BTreeMap;

use super::tree::{Field, Flaw, Node, check_count};

const VERCEL_HEADER: &str = "# Created by Vercel CLI";

/// A longer word with no `_` is more likely a piece of a value than a name.
const MAX_ONE_WORD_NAME_BYTES: usize = 12;

/// Reads each `NAME=text` line, with `value` for its text. A later line wins, as it does in Docker.
fn read(text: &str, value: impl Fn(&str) -> Node) -> Result<Node, Flaw> {
    let has_key_block = text.contains("-----BEGIN");
    let mut named = BTreeMap::new();
    let mut fields = Vec::new();
    for (text, line) in text.lines().map(str::trim_start).zip(1..) {
        check_count(line, line)?;
        if text.is_empty() || text.starts_with('#') {
            continue;
        }
        let (key, node) = match text.split_once('=') {
            Some((key, text)) => (key, value(text)),
            // For a name alone, Docker takes the value from the shell. The field gets no key, so that
            // no message shows the line, which may be a piece of a secret after all.
            None if is_usual_name(text) && !has_key_block => (
                "",
                Node::Unusable("this line has no `=`", "give it a value"),
            ),
            None => {
                let help = "give it a value; this format cannot hold a value of several lines";
                return Err(Flaw::new(line, "this line has no `=`", help));
            }
        };
        let field = Field {
            key: key.into(),
            line,
            node,
            is_bare: true,
        };
        if key.is_empty() {
            fields.push(field);
        } else {
            named.insert(key, field);
        }
    }
    fields.extend(named.into_values());
    fields.sort_by_key(|field| field.line);
    Ok(Node::Map(fields))
}

fn is_usual_name(text: &str) -> bool {
    let is_usual = |byte: u8| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_';
    text.bytes().all(is_usual) && (text.contains('_') || text.len() <= MAX_ONE_WORD_NAME_BYTES)
}

/// Reads a text as `docker run --env-file` does.
pub(super) fn docker(text: &str) -> Result<Node, Flaw> {
    read(text, |text| Node::text(text))
}

pub(super) fn is_vercels(text: &str) -> bool {
    text.starts_with(VERCEL_HEADER)
}

/// `vercel env pull` puts double quotes around each value, and escapes only its line ends.
pub(super) fn vercel(text: &str) -> Result<Node, Flaw> {
    read(text, vercel_value)
}

fn vercel_value(text: &str) -> Node {
    let Some(inside) = text
        .strip_prefix('"')
        .and_then(|text| text.strip_suffix('"'))
    else {
        return Node::Unusable(
            "is not quoted as Vercel does it",
            "delete the file's first line to have it read as dotenv",
        );
    };
    if inside.is_empty() {
        return Node::Unusable(
            "is empty, as Vercel also prints a sensitive value",
            "set it with `cargo capy set`",
        );
    }
    let is_json_with_escape = inside.starts_with('{') && inside.contains("\\n");
    if inside.contains("\\\\n") || is_json_with_escape {
        return Node::Unusable(
            "has a `\\n` that may or may not be a line end, since Vercel prints both alike",
            "set it with `cargo capy set`",
        );
    }
    Node::text(inside.replace("\\n", "\n").replace("\\r", "\r"))
}
