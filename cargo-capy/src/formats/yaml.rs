//! YAML, read as events, so that no scalar is ever given a type: `007` and `no` stay text.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Span};
use zeroize::Zeroizing;

use super::tree::{Field, Flaw, Node, check_count, check_depth};

/// The parser keeps all that it has read ahead, which inside `[` or `{` has no end.
const MAX_LOOKAHEAD: usize = 1 << 20;

/// The parser's anchor id for a node that has no anchor.
const NO_ANCHOR: usize = 0;

const TAGGED: Node = Node::Unusable(
    "starts with `!`, which YAML reads as a tag",
    "quote it, or have the tool that knows the tag print plain values",
);

struct Reader<'a> {
    events: &'a mut dyn Iterator<Item = Result<(Event<'a>, Span), ScanError>>,
    /// The characters that were read since the last event.
    ahead: &'a Cell<usize>,
    lines: Vec<&'a str>,
    line: usize,
    nodes: usize,
    anchors: HashMap<usize, Rc<Zeroizing<String>>>,
    /// The anchors that no alias has named yet.
    unused: HashSet<usize>,
}

pub(super) fn parse(text: &str) -> Result<Node, Flaw> {
    let ahead = Cell::new(0);
    let chars = text.chars().take_while(|_| {
        ahead.update(|count| count + 1);
        ahead.get() <= MAX_LOOKAHEAD
    });
    let mut events = Parser::new_from_iter(chars);
    let lines = text.lines().take(super::tree::MAX_ENTRIES).collect();
    let mut reader = Reader {
        events: &mut events,
        ahead: &ahead,
        lines,
        line: 1,
        nodes: 0,
        anchors: HashMap::new(),
        unused: HashSet::new(),
    };
    let mut root = None;
    loop {
        match reader.next()? {
            Event::StreamEnd => {
                let mut root = root.unwrap_or(Node::Null);
                let unused = reader
                    .unused
                    .iter()
                    .map(|anchor| Rc::as_ptr(&reader.anchors[anchor]));
                mark_unused(&mut root, &unused.collect());
                return Ok(root);
            }
            Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => {}
            // A `---` at the end starts a document with nothing in it.
            Event::Scalar(text, ..) if text.is_empty() => {}
            _ if root.is_some() => {
                return Err(Flaw::new(
                    reader.line,
                    "a second YAML document starts here",
                    "import one at a time",
                ));
            }
            first => root = Some(reader.node(first, 0)?),
        }
    }
}

/// Marks each text whose anchor no alias names. In `A: &pass word`, such an anchor is more likely
/// a part of the value.
fn mark_unused(node: &mut Node, unused: &HashSet<*const Zeroizing<String>>) {
    match node {
        Node::Text(text) if unused.contains(&Rc::as_ptr(text)) => {
            *node = Node::Unusable(
                "starts with `&`, which YAML reads as an anchor",
                "quote it, or remove the anchor",
            );
        }
        Node::Map(fields) => {
            for field in fields {
                mark_unused(&mut field.node, unused);
            }
        }
        Node::List(items) => {
            for item in items {
                mark_unused(item, unused);
            }
        }
        Node::Text(_) | Node::Null | Node::Unusable(..) => {}
    }
}

/// Cuts the parser's message at its first colon or quote, since what follows may be from the file.
fn syntax_flaw(error: &ScanError) -> Flaw {
    let why = error
        .info()
        .split(['`', '"', ':'])
        .next()
        .unwrap_or_default();
    let why = why.split(" '").next().unwrap_or_default();
    Flaw::syntax(error.marker().line(), "YAML", why.trim())
}

/// Whether a line has a `{` or a `#` that may have been meant as the start of a value.
fn may_swallow_value(line: &str) -> bool {
    let mut pieces = line.split('#');
    let has_brace = pieces.next().is_some_and(|code| code.contains('{'));
    has_brace || pieces.any(|comment| comment.starts_with(|c: char| !c.is_whitespace()))
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<Event<'a>, Flaw> {
        let Some(next) = self.events.next() else {
            return Ok(Event::StreamEnd);
        };
        if self.ahead.take() > MAX_LOOKAHEAD {
            return Err(Flaw::new(
                self.line,
                "what follows here is a value or a list of entries past 1 MiB",
                "shorten it, or convert the file to JSON",
            ));
        }
        let (event, span) = next.map_err(|error| syntax_flaw(&error))?;
        self.line = span.start.line();
        Ok(event)
    }

    fn node(&mut self, first: Event<'a>, depth: usize) -> Result<Node, Flaw> {
        self.nodes += 1;
        check_depth(depth, self.line)?;
        check_count(self.nodes, self.line)?;
        match first {
            Event::Scalar(_, _, _, Some(tag))
                if !(tag.is_yaml_core_schema()
                    && ["str", "int", "float", "bool"].contains(&&*tag.suffix)) =>
            {
                Ok(TAGGED)
            }
            Event::Scalar(text, _, anchor, _) => {
                let text = Rc::new(Zeroizing::new(text.into_owned()));
                self.anchors.insert(anchor, text.clone());
                if anchor != NO_ANCHOR {
                    self.unused.insert(anchor);
                }
                Ok(Node::Text(text))
            }
            Event::Alias(anchor) => {
                self.unused.remove(&anchor);
                let text = self.anchors.get(&anchor).cloned();
                let other =
                    Node::Unusable("is an alias of a table or a list", "write its entries out");
                Ok(text.map_or(other, Node::Text))
            }
            Event::MappingStart(_, Some(tag)) if !tag.is_yaml_core_schema() => {
                self.fields(depth)?;
                Ok(TAGGED)
            }
            Event::SequenceStart(..) => {
                let mut items = Vec::new();
                loop {
                    match self.next()? {
                        Event::SequenceEnd => return Ok(Node::List(items)),
                        item => items.push(self.node(item, depth + 1)?),
                    }
                }
            }
            Event::MappingStart(..) => self.fields(depth).map(Node::Map),
            _ => Err(Flaw::syntax(self.line, "YAML", "it ends too early")),
        }
    }

    fn fields(&mut self, depth: usize) -> Result<Vec<Field>, Flaw> {
        let mut fields = Vec::new();
        loop {
            let key = match self.next()? {
                Event::MappingEnd => return Ok(fields),
                Event::Scalar(key, ..) => key.into_owned(),
                _ => {
                    return Err(Flaw::new(
                        self.line,
                        "this key is not a plain name",
                        "quote a value that starts with `{`, `[` or `*`",
                    ));
                }
            };
            let line = self.line;
            let value = self.next()?;
            // In `A: {secret}` the secret would become part of a name, and in `A: #secret` be lost.
            let is_empty =
                matches!(&value, Event::Scalar(text, ScalarStyle::Plain, ..) if text.is_empty());
            let written = self.lines.get(line.wrapping_sub(1));
            if is_empty && written.is_some_and(|written| may_swallow_value(written)) {
                return Err(Flaw::new(
                    line,
                    "YAML reads no value here, since it starts with `{` or `#`",
                    "quote it",
                ));
            }
            fields.push(Field {
                key,
                line,
                is_bare: matches!(&value, Event::Scalar(_, ScalarStyle::Plain, _, None)),
                node: self.node(value, depth + 1)?,
            });
        }
    }
}
