//! Turns a tree into variables.

use std::collections::BTreeSet;

use capy_core::{MAX_FILE_BYTES, MAX_VARIABLES, Name, Value, Values};

use super::naming::Naming;
use super::tree::{Field, Flaw, Node};

#[derive(Default)]
pub(super) struct Flat {
    pub(super) values: Values,
    /// Why each other entry is left out.
    pub(super) left_out: Vec<Flaw>,
    /// The names with a flawed entry. They are left out even if another entry gives them a value.
    doubtful: BTreeSet<Name>,
    bytes: usize,
}

impl Flat {
    pub(super) fn of(fields: &[Field], naming: &Naming) -> Result<Self, Flaw> {
        let mut flat = Self::default();
        for field in fields {
            flat.add(&naming.name(None, &field.key), field, naming)?;
        }
        flat.values.retain(|name, _| !flat.doubtful.contains(name));
        Ok(flat)
    }

    /// Adds a field under the name `path`. Only a passed limit is an error: other flaws go to `left_out`.
    fn add(&mut self, path: &str, field: &Field, naming: &Naming) -> Result<(), Flaw> {
        let line = field.line;
        let name = match path.parse::<Name>() {
            Ok(name) => name,
            Err(invalid) => {
                self.left_out.push(match &field.node {
                    Node::Unusable(cause, help) if field.key.is_empty() => {
                        Flaw::new(line, *cause, *help)
                    }
                    _ => Flaw::new(line, invalid.to_string(), invalid.help()),
                });
                return Ok(());
            }
        };
        let flaw = |cause: &str, help: &str| Flaw::new(line, format!("{name} {cause}"), help);
        let why = match &field.node {
            _ if naming.would_split(&field.key) => flaw(
                "has the separator inside one key, so it would be read as two",
                "rename the key, or use another separator",
            ),
            Node::Map(fields) if fields.is_empty() => {
                flaw("is an empty table", "write \"{}\" in quotes")
            }
            Node::Map(fields) => {
                for inner in fields {
                    self.add(&naming.name(Some(path), &inner.key), inner, naming)?;
                }
                return Ok(());
            }
            Node::List(_) => flaw(
                "is a list, and a variable holds one text",
                "write it as a quoted string",
            ),
            Node::Null => flaw("is null", "write \"\" for an empty value"),
            Node::Unusable(cause, help) => flaw(cause, help),
            Node::Text(text) => {
                self.bytes += text.len();
                if self.bytes > MAX_FILE_BYTES || self.values.len() == MAX_VARIABLES {
                    let cause = "passes the limit of 20,000 variables, or of 16 MiB in all";
                    return Err(flaw(cause, "split them between projects"));
                }
                let quoted = naming.quoted(text, field.is_bare);
                match Value::literal(quoted.as_ref().unwrap_or(text)) {
                    Err(why) => flaw(&format!("cannot be stored: {why}"), why.help()),
                    Ok(value) => {
                        let first = self.values.entry(name.clone()).or_insert(value.clone());
                        if *first == value {
                            return Ok(());
                        }
                        flaw(
                            "is defined twice with different values",
                            "keep the one that you mean",
                        )
                    }
                }
            }
        };
        self.left_out.push(why);
        self.doubtful.insert(name);
        Ok(())
    }
}
