//! Turns stored values into what a program gets: references resolved, and the caller's
//! environment given its place.

use std::collections::BTreeMap;
use std::ffi::OsString;

use zeroize::Zeroizing;

use crate::name::RESERVED_PREFIX;
use crate::order::{cycle_error, evaluation_order};
use crate::template::{self, Part};
use crate::value::push_secret;
use crate::{Content, Error, MAX_FILE_BYTES, MAX_VALUE_BYTES, Name, Result, Snippet, Value};

/// Which side wins when the process already has a variable of the same name.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Precedence {
    /// The process's value.
    Caller,
    /// The stored value.
    Stored,
}

/// What a program gets.
#[derive(Default)]
pub struct Resolved<V = BTreeMap<Name, Zeroizing<String>>> {
    /// The final text of each variable that the caller's environment did not win.
    pub values: V,
    /// The variables that the caller's environment won with a different value.
    pub shadowed: Vec<Name>,
    /// Each variable with a reference that nothing defines, and the name that it refers to.
    pub unset: Vec<(Name, String)>,
}

/// A text for each variable, in the order that they were given.
type Texts = Vec<Option<Zeroizing<String>>>;

/// Resolves every reference, from the other variables first and then from `process`.
#[cfg(feature = "client")]
pub fn resolve(
    stored: &crate::Values,
    process: &dyn Fn(&str) -> Option<OsString>,
    precedence: Precedence,
) -> Result<Resolved> {
    let Resolved {
        values,
        shadowed,
        unset,
    } = resolve_sorted(&Vec::from_iter(stored), process, precedence)?;
    let values = stored
        .keys()
        .zip(values)
        .filter_map(|(name, text)| Some((name.clone(), text?)));
    Ok(Resolved {
        values: values.collect(),
        shadowed,
        unset,
    })
}

/// Resolves every reference in a list that is sorted by name, from the other variables first and
/// then from `process`. A file is refused, so the caller puts a path in its place, or leaves it out.
/// Taking a list keeps the code of maps out of users' binaries.
pub fn resolve_sorted(
    sorted: &[(&Name, &Value)],
    process: &dyn Fn(&str) -> Option<OsString>,
    precedence: Precedence,
) -> Result<Resolved<Texts>> {
    let order = evaluation_order(sorted).map_err(|cycle| cycle_error(&cycle))?;
    let resolved = Resolved {
        values: vec![None; sorted.len()],
        ..Resolved::default()
    };
    let mut resolver = Resolver {
        sorted,
        process,
        precedence,
        resolved,
    };
    let mut total = 0;
    for at in order {
        let (name, value) = sorted[at];
        let expansion = resolver.expand(name, value)?;
        // References can multiply a value's size, so a small file could otherwise fill the memory.
        total += expansion.text.len();
        if total > MAX_FILE_BYTES {
            return Err(Error::invalid(
                "the values pass the limit of 16 MiB once their references are resolved",
                "refer to large values less often",
            ));
        }
        resolver.record(at, expansion);
    }
    Ok(resolver.resolved)
}

/// The process's value for `name`, unless it is one of Capy's own variables or holds a snippet.
pub fn callers_value(process: &dyn Fn(&str) -> Option<OsString>, name: &str) -> Option<OsString> {
    // A pushed reference must not copy a deploy code into a value. Case is ignored, since Windows
    // would give CAPY_DEPLOY_CODE for capy_deploy_code.
    let is_reserved = name
        .get(..RESERVED_PREFIX.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(RESERVED_PREFIX));
    if is_reserved {
        return None;
    }
    // The tools direnv and just load `.env` raw, which puts the snippets in the process.
    process(name).filter(|value| !value.to_str().is_some_and(Snippet::is_claimed_by))
}

/// Whether `name` is one of the variables that Kubernetes sets for each Service in a namespace.
pub fn is_service_link(process: &dyn Fn(&str) -> Option<OsString>, name: &str) -> bool {
    if process("KUBERNETES_SERVICE_HOST").is_none() {
        return false;
    }
    // A Service's name may hold underscores itself, so each one is tried as its end.
    for (at, _) in name.match_indices('_') {
        let (service, suffix) = name.split_at(at);
        let has_link_suffix = ["_PORT", "_SERVICE_HOST", "_SERVICE_PORT"]
            .iter()
            .any(|start| suffix.starts_with(start));
        if has_link_suffix && process(&[service, "_SERVICE_HOST"].concat()).is_some() {
            return true;
        }
    }
    false
}

/// What follows the variable's name in a warning about an [`is_service_link`] variable.
pub const SERVICE_LINK_WARNING: &str = "seems to be set by Kubernetes for a Service, and wins over the stored value; set `enableServiceLinks: false` in the pod's spec";

struct Resolver<'a> {
    process: &'a dyn Fn(&str) -> Option<OsString>,
    precedence: Precedence,
    sorted: &'a [(&'a Name, &'a Value)],
    resolved: Resolved<Texts>,
}

/// One value with its references resolved.
#[derive(Default)]
struct Expansion<'t> {
    text: Zeroizing<String>,
    /// The names that it refers to without a default, and that nothing defines.
    unset: Vec<&'t str>,
}

impl Resolver<'_> {
    fn expand<'t>(&self, owner: &Name, value: &'t Value) -> Result<Expansion<'t>> {
        let mut expansion = Expansion::default();
        match value.content() {
            Content::Literal(text) => *expansion.text = text.to_owned(),
            Content::Template(text) => {
                self.push_parts(owner, &template::parse(text), &mut expansion)?
            }
            Content::File(_) => {
                return Err(Error::invalid(
                    format!("{owner} is a file, which has no text here"),
                    format!(
                        "`cargo capy exec` gives a program its path, and `cargo capy get {owner}` gives its bytes"
                    ),
                ));
            }
        }
        Ok(expansion)
    }

    /// Makes `expansion` the value of the variable at index `at`, unless the caller's value wins.
    fn record(&mut self, at: usize, mut expansion: Expansion<'_>) {
        let (name, _) = self.sorted[at];
        let winner = match self.precedence {
            Precedence::Caller => callers_value(self.process, name.as_str()),
            Precedence::Stored => None,
        };
        if let Some(winner) = winner {
            if winner != **expansion.text {
                self.resolved.shadowed.push(name.clone());
            }
            return;
        }
        expansion.unset.sort_unstable();
        expansion.unset.dedup();
        for to in expansion.unset {
            self.resolved.unset.push((name.clone(), to.to_owned()));
        }
        self.resolved.values[at] = Some(expansion.text);
    }

    fn push_parts<'t>(
        &self,
        owner: &Name,
        parts: &[Part<'t>],
        out: &mut Expansion<'t>,
    ) -> Result<()> {
        for part in parts {
            match part {
                Part::Text(text) => push_secret(&mut out.text, text),
                Part::Reference { name, default } => {
                    let length_before = out.text.len();
                    let is_defined = self.push_reference(owner, name, &mut out.text)?;
                    let is_empty = out.text.len() == length_before;
                    match default {
                        Some(default) if is_empty => self.push_parts(owner, default, out)?,
                        None if !is_defined => out.unset.push(name),
                        _ => {}
                    }
                }
            }
            if out.text.len() > MAX_VALUE_BYTES {
                return Err(Error::invalid(
                    format!("{owner} passes the limit of 256 KiB once its references are resolved"),
                    "shorten it, or what it refers to",
                ));
            }
        }
        Ok(())
    }

    /// Appends the value of `to`, and tells whether anything defines it.
    fn push_reference(&self, owner: &Name, to: &str, out: &mut Zeroizing<String>) -> Result<bool> {
        // The owner is not among the values yet, nor is a variable that the caller won. So a
        // reference to either reads the process's environment.
        let at = self
            .sorted
            .binary_search_by(|(name, _)| name.as_str().cmp(to));
        if let Some(text) = at.ok().and_then(|at| self.resolved.values[at].as_ref()) {
            push_secret(out, text);
            return Ok(true);
        }
        let Some(callers) = callers_value(self.process, to) else {
            return Ok(false);
        };
        let text = callers.to_str().ok_or_else(|| {
            Error::invalid(
                format!("{owner} refers to {to}, which is not UTF-8 in this process"),
                format!("unset {to}, or set it to UTF-8 text"),
            )
        })?;
        push_secret(out, text);
        Ok(true)
    }
}
