//! Turns stored values into what a program gets: references resolved, and the caller's
//! environment given its place.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;

use zeroize::Zeroizing;

use crate::template::{self, Part};
use crate::value::push_secret;
use crate::{Error, MAX_FILE_BYTES, MAX_VALUE_BYTES, Name, Result, Snippet, Values};

/// Which side wins when the process already has a variable of the same name.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Precedence {
    /// The process's value.
    Caller,
    /// The stored value.
    Stored,
}

/// The outcome of [`resolve`].
#[derive(Default)]
pub struct Resolved {
    /// The final text of each variable that the caller's environment did not win.
    pub values: BTreeMap<Name, Zeroizing<String>>,
    /// The variables that the caller's environment won with a different value.
    pub shadowed: BTreeSet<Name>,
    /// Each variable with a reference that nothing defines, and the name that it refers to.
    pub unset: BTreeSet<(Name, String)>,
}

/// Resolves every reference, from the other variables first and then from `process`.
pub fn resolve(
    stored: &Values,
    process: &dyn Fn(&str) -> Option<OsString>,
    precedence: Precedence,
) -> Result<Resolved> {
    let order = evaluation_order(stored).map_err(|cycle| cycle_error(&cycle))?;
    let mut resolver = Resolver { process, resolved: Resolved::default() };
    let mut total = 0;
    for name in order {
        let value = &stored[name];
        let mut unset = BTreeSet::new();
        let mut text = Zeroizing::new(String::new());
        if value.is_template() {
            resolver.expand(name, &template::parse(value.expose()), &mut text, &mut unset)?;
        } else {
            *text = value.expose().to_owned();
        }
        total += text.len();
        if total > MAX_FILE_BYTES {
            return Err(Error::invalid(
                "the values pass the limit of 16 MiB once their references are resolved",
                "refer to large values less often",
            ));
        }
        let callers = (precedence == Precedence::Caller).then(|| resolver.callers(name.as_str()));
        let resolved = &mut resolver.resolved;
        match callers.flatten() {
            Some(callers) if callers == **text => {}
            Some(_) => drop(resolved.shadowed.insert(name.clone())),
            None => {
                resolved.unset.extend(unset.into_iter().map(|to| (name.clone(), to.to_owned())));
                resolved.values.insert(name.clone(), text);
            }
        }
    }
    Ok(resolver.resolved)
}

/// The process's value for `name`, unless it is one that never counts.
pub fn callers_value(process: &dyn Fn(&str) -> Option<OsString>, name: &str) -> Option<OsString> {
    // Any case, since Windows would give CAPY_DEPLOY_CODE for capy_deploy_code.
    if name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("CAPY_")) {
        return None;
    }
    // direnv and just load `.env` raw, which puts the snippets in the process.
    process(name).filter(|value| !value.to_str().is_some_and(Snippet::is_claimed_by))
}

struct Resolver<'a> {
    process: &'a dyn Fn(&str) -> Option<OsString>,
    resolved: Resolved,
}

impl Resolver<'_> {
    fn callers(&self, name: &str) -> Option<OsString> {
        callers_value(self.process, name)
    }

    fn expand<'t>(
        &self,
        owner: &Name,
        parts: &[Part<'t>],
        out: &mut Zeroizing<String>,
        unset: &mut BTreeSet<&'t str>,
    ) -> Result<()> {
        for part in parts {
            match part {
                Part::Text(text) => push_secret(out, text),
                Part::Reference { name, default } => {
                    let before = out.len();
                    let found = self.push_reference(owner, name, out)?;
                    match default {
                        Some(parts) if out.len() == before => {
                            self.expand(owner, parts, out, unset)?;
                        }
                        None if !found => drop(unset.insert(name)),
                        _ => {}
                    }
                }
            }
            if out.len() > MAX_VALUE_BYTES {
                return Err(Error::invalid(
                    format!("{owner} passes the limit of 256 KiB once its references are resolved"),
                    "shorten it, or what it refers to",
                ));
            }
        }
        Ok(())
    }

    fn push_reference(&self, owner: &Name, to: &str, out: &mut Zeroizing<String>) -> Result<bool> {
        // The owner is not among the values yet, nor is a variable that the caller won.
        if let Some(text) = self.resolved.values.get(to) {
            push_secret(out, text);
            return Ok(true);
        }
        let Some(callers) = self.callers(to) else { return Ok(false) };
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

pub(crate) fn cycle_error(cycle: &[&Name]) -> Error {
    let mut names: Vec<&str> = cycle.iter().take(8).map(|name| name.as_str()).collect();
    names.push(if cycle.len() > names.len() { "…" } else { names[0] });
    Error::invalid(
        format!("the references form a cycle: {}", names.join(" -> ")),
        "give one of them a value of its own, or write `\\$` for a plain dollar",
    )
}

/// Orders the variables so that each follows those it refers to, or finds a cycle.
// The stack is explicit, since a chain may be 20,000 references long.
pub(crate) fn evaluation_order(stored: &Values) -> std::result::Result<Vec<&Name>, Vec<&Name>> {
    let (templates, literals): (Vec<_>, Vec<_>) =
        stored.iter().partition(|(_, value)| value.is_template());
    let mut order: Vec<&Name> = literals.into_iter().map(|(name, _)| name).collect();
    let mut finished: HashMap<&Name, bool> = HashMap::new();
    for (start, value) in templates {
        if finished.contains_key(start) {
            continue;
        }
        finished.insert(start, false);
        let mut path = vec![(start, value.references())];
        while let Some((name, pending)) = path.last_mut() {
            let name = *name;
            let Some(reference) = pending.pop_first() else {
                finished.insert(name, true);
                order.push(name);
                path.pop();
                continue;
            };
            let Some((next, value)) = stored.get_key_value(reference) else { continue };
            if next == name || !value.is_template() {
                continue;
            }
            match finished.get(next) {
                Some(true) => {}
                Some(false) => {
                    let names = path.iter().map(|(name, _)| *name);
                    return Err(names.skip_while(|name| *name != next).collect());
                }
                None => {
                    finished.insert(next, false);
                    path.push((next, value.references()));
                }
            }
        }
    }
    Ok(order)
}
