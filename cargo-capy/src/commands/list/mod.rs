//! `list`: the variables' names. It takes no key, unless it is to date them.

mod long;

use capy_core::dotenv::Entry;
use capy_core::{Name, Snippet};
use clap::Args;
use serde::Serialize;

use crate::context::Context;
use crate::engine::inherited::Inherited;
use crate::engine::reading::Source;
use crate::error::Result;
use crate::keys::KeySource;
use crate::ui::options::{Format, examples};
use crate::ui::shell;
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str =
    examples!["cargo capy list --env production", "cargo capy list --long"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Only those that this package declares
    #[arg(long, short, value_name = "NAME")]
    package: Option<String>,
    /// Add when and by whom each value last changed, which takes a member's key
    #[arg(long, short)]
    long: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Listed<'a> {
    name: &'a Name,
    public: bool,
    encrypted: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    file: bool,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let (project, declared) = Project::open(cx)?.for_package(opts.package.as_deref())?;
    let outer = Inherited::find(&project, cx.env())?;
    let named = outer.as_ref().map(Inherited::env).or(cx.env());
    let env = match KeySource::choose(&project, named) {
        Ok(key_source) => key_source.env,
        // Names need no key, so a deploy code that cannot be used does not stop the listing.
        Err(_) => cx.env_or_dev(),
    };
    if opts.long {
        return long::run(&project, &env, declared.as_ref(), &opts.format);
    }
    let source = Source::find(&project, &env)?;
    let mut names = source.names();
    if let Some(declared) = &declared {
        names.retain(|name| declared.contains_key(*name));
    }

    if !opts.format.json {
        return shell::table(names.iter().map(|name| [name.to_string()]));
    }
    let readable = project.readable(&env);
    let listed = names.iter().map(|name| Listed {
        name,
        public: readable.lists(name),
        encrypted: snippet_of(&source, name).is_some(),
        file: snippet_of(&source, name).is_some_and(Snippet::is_file),
    });
    shell::json(&listed.collect::<Vec<_>>())
}

fn snippet_of<'a>(source: &'a Source, name: &Name) -> Option<&'a Snippet> {
    match source {
        Source::WorkingCopy { file, .. } => match &file.entries()[name] {
            Entry::Snippet(snippet) => Some(snippet),
            Entry::Plain(_) => None,
        },
        Source::Lockfile(section) => Some(&section.entries()[name].snippet),
    }
}
