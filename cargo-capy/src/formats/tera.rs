//! YAML with the tags of a Tera template in it, as loco's settings are.

use zeroize::Zeroizing;

use super::tree::{Flaw, Node};
use super::yaml;

/// Stands in for a tag. It is a character for private use, which YAML takes as plain text.
const MARK: char = '\u{e000}';
const TAGS: [(&str, &str); 3] = [("{{", "}}"), ("{%", "%}"), ("{#", "#}")];

const TEMPLATED: Node = Node::Unusable(
    "comes from a template's tag",
    "set it with `cargo capy set`",
);

/// Reads a text as YAML, and only if it is none, as a template. No value with a tag in it is then usable.
pub(super) fn parse(text: &str) -> Result<Node, Flaw> {
    let flaw = match yaml::parse(text) {
        Ok(root) => return Ok(root),
        Err(flaw) => flaw,
    };
    let mut masked = Zeroizing::new(String::with_capacity(text.len() + 1));
    for line in text.lines() {
        mask(line, &mut masked);
        masked.push('\n');
    }
    if !masked.contains(MARK) && !text.contains("{%") {
        return Err(flaw);
    }
    let mut root = yaml::parse(&masked)?;
    mark_templated(&mut root);
    Ok(root)
}

/// Adds `line` to `masked`, with a mark for all from its first tag to the end of its last.
fn mask(line: &str, masked: &mut String) {
    let start = TAGS.iter().filter_map(|(open, _)| line.find(open)).min();
    let end = TAGS
        .iter()
        .filter_map(|(_, close)| Some(line.rfind(close)? + close.len()))
        .max();
    let (start, end) = match (start, end) {
        (Some(start), Some(end)) if start < end => (start, end),
        _ => return masked.push_str(line),
    };
    // A line with only a statement or a comment adds nothing to the YAML.
    let tags = &line[start..end];
    if tags == line.trim() && !tags.contains("{{") {
        return;
    }
    masked.push_str(&line[..start]);
    masked.push(MARK);
    masked.push_str(&line[end..]);
}

fn mark_templated(node: &mut Node) {
    match node {
        Node::Text(text) if text.contains(MARK) => *node = TEMPLATED,
        Node::Map(fields) => {
            for field in fields {
                mark_templated(&mut field.node);
            }
        }
        Node::List(items) => {
            for item in items {
                mark_templated(item);
            }
        }
        Node::Text(_) | Node::Null | Node::Unusable(..) => {}
    }
}
