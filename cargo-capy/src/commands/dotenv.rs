//! `__dotenv`, which tells `capy-dotenv` what a file stands for. Built programs rely on its
//! arguments and its output.
//!
//! The output is fields that each end in a NUL. It is `plaintext` if the file stands for itself.
//! Otherwise it is `values`, then three fields for each variable, and `end`. The three are the name,
//! the value if the process's environment comes first in references, and the value if the file does.

use std::collections::BTreeSet;
use std::path::Path;

use capy_core::workspace::{Location, normalize};
use capy_core::{EnvName, Loaded, Name, Precedence, callers_value, resolve};
use zeroize::Zeroizing;

use crate::access::{Access, LazyAccess};
use crate::checkout::{Checkout, DotenvFile, in_repository};
use crate::failure::{Exit, Failure, Result};
use crate::holder::{Holder, or_from_variable};
use crate::reading::{Reader, Source};
use crate::{program, shell};

type Text = Zeroizing<String>;
type Variables = Vec<(Name, Text, Text)>;

/// `is_nearest` says that the program asked for whichever `.env` is nearest, and not for this file.
pub(super) fn run(path: &Path, is_nearest: bool) -> Result<()> {
    let path =
        normalize(&std::path::absolute(path).map_err(|error| Failure::io("find", path, &error))?);
    let Some(variables) = variables(&path, is_nearest)? else { return shell::raw(b"plaintext\0") };
    let mut fields = vec!["values"];
    fields.extend(
        variables.iter().flat_map(|(name, value, overriding)| [name.as_str(), value, overriding]),
    );
    fields.extend(["end", ""]);
    shell::raw(Zeroizing::new(fields.join("\0")).as_bytes())
}

/// The project and the environment that a file is the working copy of. Its workspace may be above
/// it, above the program, or anywhere in the repository.
fn owner_of(path: &Path) -> Result<Option<(Checkout, EnvName)>> {
    let (dir, here) = (path.parent().unwrap_or(path), std::env::current_dir().unwrap_or_default());
    for location in [dir, &here].into_iter().filter_map(|dir| Location::find(dir).ok()) {
        if let Some(owner) = Checkout::at(location)?.and_then(|checkout| checkout.owner_of(path)) {
            return Ok(Some(owner));
        }
    }
    Ok(in_repository(dir).iter().find_map(|checkout| checkout.owner_of(path)))
}

fn variables(path: &Path, is_nearest: bool) -> Result<Option<Variables>> {
    let has_snippets =
        || DotenvFile::read(path.to_owned(), String::new()).is_ok_and(|file| file.has_snippets());
    let Some((owner, own_env)) = owner_of(path)? else {
        return match has_snippets() {
            true => Err(Exit::Failed.because(
                "it is not the working copy of any project here",
                "run the program in its checkout, or start it with `cargo capy exec` and without this file",
            )),
            false => Ok(None),
        };
    };
    // dev's file stands for the environment that was chosen, and any other for its own.
    let mut wanted = if own_env.is_dev() { or_from_variable(None)? } else { Some(own_env.clone()) };
    let mut checkout = owner.clone();
    let loaded =
        Loaded::of_process().and_then(|loaded| Some((owner.sibling(&loaded.id.project)?, loaded)));
    if let Some((its, Loaded { id, package })) = loaded {
        if is_nearest {
            checkout = its;
        }
        let env = wanted.get_or_insert_with(|| id.env.clone());
        if checkout.project_id(env) == id {
            // A package that declares its secrets was given only those.
            if package.is_none() || !Access::is_held(&checkout.settings.org) {
                return already_loaded(&checkout, env).map(Some);
            }
        } else if own_env.is_dev() && !env.is_dev() && Source::find(&checkout, env).is_err() {
            return Ok(Some(Vec::new()));
        }
    }
    let holder = Holder::choose(&checkout, wanted.as_ref())?;
    if holder.env == own_env && checkout.dir() == owner.dir() && !has_snippets() {
        return Ok(None);
    }
    let reader = Reader::for_program(&checkout, holder, &mut LazyAccess::default())?;
    let values = reader.with_overrides(&checkout)?;
    let both = [Precedence::Caller, Precedence::Stored]
        .map(|first| resolve(&values, &|name| std::env::var_os(name), first));
    let [callers, stored] = both;
    let (callers, mut stored) = (callers?, stored?);
    program::warn_of_unset(callers.unset.iter());
    let variable = |name: &Name| {
        let (name, overriding) = stored.values.remove_entry(name)?;
        let value = callers.values.get(&name).unwrap_or(&overriding).clone();
        Some((name, value, overriding))
    };
    Ok(Some(reader.names_in_order().chain(values.keys()).filter_map(variable).collect()))
}

/// What an outer `cargo capy` has put in the process. This takes no key.
fn already_loaded(checkout: &Checkout, env: &EnvName) -> Result<Variables> {
    if program::is_blank(checkout)? {
        return Ok(Vec::new());
    }
    let (source, overrides) = (Source::find(checkout, env)?, checkout.overrides(env)?);
    let names = source
        .names_in_order()
        .into_iter()
        .chain(overrides.iter().flat_map(DotenvFile::names_in_order));
    let given = |name: &Name| {
        let text = Text::new(
            callers_value(&|name| std::env::var_os(name), name.as_str())?.into_string().ok()?,
        );
        Some((name.clone(), text.clone(), text))
    };
    let mut seen = BTreeSet::new();
    Ok(names.filter(|name| seen.insert(*name)).filter_map(given).collect())
}
