//! What `export` does with variables that are files. A path would be dead once the command ends.

use capy_core::workspace::Declarations;
use capy_core::{Values, needing_paths};

use crate::formats::Output;
use crate::text;
use crate::ui::shell;

/// Takes the files out of `values`, and unless they are to stay `raw`, the templates that refer to
/// one. Gives the files that `format` can carry, and warns of the rest of what is `declared`.
pub(super) fn take(
    values: &mut Values,
    declared: Option<&Declarations>,
    format: Output,
    raw: bool,
) -> Values {
    let mut carried = Values::new();
    let mut files = Vec::new();
    let mut templates = Vec::new();
    for name in needing_paths(&Vec::from_iter(&*values)) {
        if raw && values[&name].is_template() {
            continue;
        }
        let value = values
            .remove(&name)
            .expect("the name came from these values");
        if declared.is_some_and(|declared| !declared.contains_key(&name)) {
            continue;
        }
        if value.is_template() {
            templates.push(name);
        } else if format == Output::Kubernetes {
            carried.insert(name, value);
        } else {
            files.push(name);
        }
    }

    if !carried.is_empty() {
        shell::note(format_args!(
            "the Secret has the bytes of {}; mount each as a volume, and set its variable to that path",
            text::list(carried.keys())
        ));
    }
    if !files.is_empty() {
        shell::warn(format_args!(
            "this format holds no files, so it lacks {}; `cargo capy get NAME` gives a file's bytes, and `cargo capy exec` a path",
            text::whole_list(files)
        ));
    }
    if !templates.is_empty() {
        shell::warn(format_args!(
            "a file has a path only while a program runs, so this lacks what refers to one: {}",
            text::whole_list(templates)
        ));
    }
    carried
}
