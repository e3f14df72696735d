//! `get`: prints one value.

use std::io::IsTerminal;

use capy_core::{EnvName, Name, Precedence, did_you_mean, resolve, without_files};
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::inherited::Inherited;
use crate::engine::reading::{ReadKeys, Reader, ValueFiles};
use crate::engine::value_warnings::warn_of_unset;
use crate::error::{Error, Result};
use crate::keys::{KeySource, LazyOrg};
use crate::ui::options::{Variable, examples};
use crate::ui::{shell, stored_file, variable};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples!["cargo capy get DATABASE_URL"];

pub(crate) fn run(cx: &Context, variable: &Variable) -> Result<()> {
    let name = variable.name()?;
    let project = Project::open(cx)?;
    if let Some(outer) = Inherited::find(&project, cx.env())? {
        check_name(
            &ValueFiles::shared(&project, outer.env())?,
            outer.env(),
            &name,
        )?;
        let values = outer.shared_values(|other| *other == name)?;
        return print_value(&values[&name].shown());
    }
    let key_source = KeySource::choose(&project, cx.env())?;
    let env = key_source.env.clone();
    let files = ValueFiles::shared(&project, &env)?;
    check_name(&files, &env, &name)?;
    let mut access = LazyOrg::default();
    let keys = ReadKeys::Unlock(key_source, &mut access);
    let values = Reader::new(&project, files, keys)?.values()?;
    if let Some(file) = values[&name].as_file() {
        variable::note_override(&project, &env, &name);
        return stored_file::print(&name, file);
    }
    let values = without_files(&values);
    if !values.contains_key(&name) {
        return Err(Error::failed(
            format!("{name} refers to a file, which has a path only while a program runs"),
            "`cargo capy exec` gives it to a program, and `cargo capy export --raw` shows the reference",
        ));
    }
    let resolved = resolve(&values, &|name| std::env::var_os(name), Precedence::Stored)?;
    warn_of_unset(
        cx,
        resolved.unset.iter().filter(|(owner, _)| *owner == name),
    );
    variable::note_override(&project, &env, &name);
    print_value(&resolved.values[&name])
}

/// Prints so that `get | set` gives the same value: only a single line gains a line end.
fn print_value(text: &str) -> Result<()> {
    if std::io::stdout().is_terminal() {
        let text = text.strip_suffix('\n').unwrap_or(text);
        return shell::lines(text.split('\n'));
    }
    let end = if text.contains('\n') || text.ends_with('\r') {
        ""
    } else {
        "\n"
    };
    shell::raw(Zeroizing::new([text, end].concat()).as_bytes())
}

fn check_name(files: &ValueFiles, env: &EnvName, name: &Name) -> Result<()> {
    let names = files.source.names();
    if names.contains(&name) {
        return Ok(());
    }
    let guess = did_you_mean(name.as_str(), names.into_iter().map(Name::as_str));
    Err(Error::failed(
        format!("{env} has no variable named {name}"),
        format!("{guess}`cargo capy list` shows the names, and `cargo capy sync` pulls new ones"),
    ))
}
