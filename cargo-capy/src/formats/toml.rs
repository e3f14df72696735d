//! TOML, with numbers and dates as they were written.

use toml_edit::{Document, TableLike};

use super::tree::{Field, Flaw, Lines, Node, check_depth};

/// The parser builds the whole tree first, at some hundred bytes of memory for each value.
const MAX_TOML_BYTES: usize = 1 << 20;

pub(super) fn parse(text: &str) -> Result<Node, Flaw> {
    if text.len() > MAX_TOML_BYTES {
        return Err(Flaw::new(
            1,
            "a TOML file is limited to 1 MiB",
            "split it, or convert it to JSON",
        ));
    }
    let lines = Lines::of(text);
    let document = Document::parse(text).map_err(|error| {
        // The whole error would show the line, which may hold a secret, and a part in backticks may too.
        let why = error
            .message()
            .split(['`', ','])
            .next()
            .unwrap_or_default()
            .trim();
        let offset = error.span().map_or(0, |span| span.start);
        Flaw::syntax(lines.at(offset), "TOML", why)
    })?;
    table(document.as_table(), text, &lines, 0)
}

fn table(entries: &dyn TableLike, text: &str, lines: &Lines, depth: usize) -> Result<Node, Flaw> {
    let mut fields = Vec::new();
    for (key, item) in entries.iter() {
        let key_span = entries.key(key).and_then(|key| key.span());
        let line = lines.at(key_span.map_or(0, |span| span.start));
        check_depth(depth, line)?;
        let node = if let Some(inner) = item.as_table_like() {
            table(inner, text, lines, depth + 1)?
        } else if let Some(string) = item.as_str() {
            Node::text(string)
        } else if let Some(span) = item.span()
            && item.is_value()
            && !item.is_array()
        {
            Node::text(&text[span])
        } else {
            // A variable cannot hold an array, so its items are not read.
            Node::List(Vec::new())
        };
        fields.push(Field {
            key: key.into(),
            line,
            node,
            is_bare: !item.is_str(),
        });
    }
    Ok(Node::Map(fields))
}
