//! `list`, `get`, `set` and `unset`.

use std::io::IsTerminal;

use capy_core::dotenv::Entry;
use capy_core::{EnvName, MAX_VALUE_BYTES, Name, Precedence, Value, did_you_mean, resolve};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::checkout::{Checkout, Exclusive};
use crate::cli::{Format, Global, Message, Variable};
use crate::failure::{Exit, Failure, Result};
use crate::holder::Holder;
use crate::reading::{Reader, Source};
use crate::sync::{self, Intent, Request, Scope};
use crate::{program, prompt, shell};

fn name_of(variable: &Variable) -> Result<Name> {
    if !variable.extra.is_empty() || variable.name.contains('=') {
        return Err(Exit::Usage.because(
            "only one name goes on the command line, since other users and your shell's history can see it",
            "`cargo capy set NAME` reads the value from stdin or a hidden prompt",
        ));
    }
    parse_name(&variable.name)
}

/// The error does not repeat the text, as clap's would.
pub(super) fn parse_name(text: &str) -> Result<Name> {
    text.parse().map_err(|error: capy_core::Error| Failure { exit: Exit::Usage, ..error.into() })
}

pub(super) fn list(global: &Global, package: Option<&str>, format: &Format) -> Result<()> {
    #[derive(Serialize)]
    struct Listed<'a> {
        name: &'a Name,
        public: bool,
        encrypted: bool,
    }
    let (checkout, declared) = Checkout::open(global)?.for_package(package)?;
    // Names need no key, so a code that cannot be used does not stop this.
    let env = Holder::choose(&checkout, global.env.as_ref())
        .map_or(global.env_or_dev(), |holder| holder.env);
    let source = Source::find(&checkout, &env)?;
    let mut names = source.names();
    names.retain(|name| declared.as_ref().is_none_or(|declared| declared.contains_key(*name)));
    if !format.json {
        return shell::table(names.iter().map(|name| [name.to_string()]));
    }
    let is_plain = |name| matches!(&source, Source::WorkingCopy { file, .. } if matches!(file.entries()[name], Entry::Plain(_)));
    let listed = names.iter().map(|name| Listed {
        name,
        public: checkout.settings.is_public(&env, name),
        encrypted: !is_plain(*name),
    });
    shell::json(&listed.collect::<Vec<_>>())
}

pub(super) fn get(global: &Global, variable: &Variable) -> Result<()> {
    let (name, checkout) = (name_of(variable)?, Checkout::open(global)?);
    let holder = Holder::choose(&checkout, global.env.as_ref())?;
    let env = holder.env.clone();
    let source = Source::find(&checkout, &env)?;
    if !source.names().contains(&&name) {
        let guess = did_you_mean(name.as_str(), source.names().into_iter().map(Name::as_str));
        let help = format!(
            "{guess}`cargo capy list` shows the names, and `cargo capy sync` pulls new ones"
        );
        return Err(Exit::Failed.because(format!("{env} has no variable named {name}"), help));
    }
    let values = Reader::unlock(&checkout, holder, source)?.values()?;
    let resolved = resolve(&values, &|name| std::env::var_os(name), Precedence::Stored)?;
    program::warn_of_unset(resolved.unset.iter().filter(|(owner, _)| *owner == name));
    note_override(&checkout, &env, &name);
    print_value(&resolved.values[&name])
}

/// Prints so that `get | set` gives the same value: only a single line gains a line end.
fn print_value(text: &str) -> Result<()> {
    if std::io::stdout().is_terminal() {
        return text.strip_suffix('\n').unwrap_or(text).split('\n').try_for_each(shell::line);
    }
    let end = if text.contains('\n') || text.ends_with('\r') { "" } else { "\n" };
    shell::raw(Zeroizing::new([text, end].concat()).as_bytes())
}

pub(super) fn set(global: &Global, variable: &Variable, message: Message) -> Result<()> {
    let name = name_of(variable)?;
    let checkout = Checkout::open(global)?;
    let input = prompt::secret(&format!("Value of {name} (hidden, one line):"), MAX_VALUE_BYTES)?;
    let line = input.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
    let value = Value::literal(line.filter(|line| !line.contains('\n')).unwrap_or(&input))?;
    if value.expose().is_empty() {
        shell::warn(format_args!("the input was empty, so {name} will be empty"));
    }
    push(global, &checkout, &name, Some(value), message)
}

pub(super) fn unset(global: &Global, variable: &Variable, message: Message) -> Result<()> {
    let name = name_of(variable)?;
    push(global, &Checkout::open(global)?, &name, None, message)
}

fn push(
    global: &Global,
    checkout: &Checkout,
    name: &Name,
    value: Option<Value>,
    message: Message,
) -> Result<()> {
    crate::given_code::refuse_push(Some(&checkout.settings.org))?;
    let _exclusive = Exclusive::acquire(checkout.workspace_dir());
    let intent = Intent::Set { changes: [(name.clone(), value)].into(), reviewed: None };
    let mut request = Request::new(Scope::One(global.env_or_dev()), intent, global.yes);
    request.opts.message = message;
    sync::run(checkout, &mut None.into(), &request)?;
    note_override(checkout, &global.env_or_dev(), name);
    Ok(())
}

fn note_override(checkout: &Checkout, env: &EnvName, name: &Name) {
    let files = checkout.overrides(env).unwrap_or_default();
    if let Some(file) = files.iter().rfind(|file| file.entries().contains_key(name)) {
        shell::note(format_args!("{} sets {name} too, and programs get that value", file.name));
    }
}
