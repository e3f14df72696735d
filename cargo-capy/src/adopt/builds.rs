//! Finds the variables that packages read while they are compiled.

use std::collections::BTreeSet;
use std::path::Path;

use capy_core::Name;

use super::encrypted::Encrypted;
use super::packages::{Manifests, Package, code_in};
use super::readers::{FILE_READS, opens};
use super::stand_in::StandIns;
use super::{Workspace, sqlx};
use crate::error::Error;
use crate::text;

/// Lists under `build-env` what builds have been reading through dotenvy, since they now get only
/// those names and the public ones.
pub(super) fn keep_values(
    workspace: &mut Workspace,
    packages: &Manifests,
    copies: &[Encrypted],
    stand_ins: &StandIns,
) {
    let root = workspace.manifest().to_owned();
    let is_newly_patched = stand_ins.patches.iter().any(|patch| patch.root == root);
    for index in 0..workspace.copies.len() {
        // A later run must not undo the user's removal of a name.
        if !workspace.copies[index].is_pending() && !is_newly_patched {
            continue;
        }
        let folder = workspace.copies[index].folder.clone();
        let path = workspace.copies[index].path.clone();
        for package in packages.iter().filter(|package| package.root == root) {
            let is_own = workspace.folder_around(&package.dir) == folder;
            // From 0.9 on, sqlx reads the `.env` of every folder above the package.
            let is_below = package.dir.starts_with(path.with_file_name(""));
            let copy = &mut workspace.copies[index];
            let mut wanted = BTreeSet::new();
            if is_own || is_below {
                wanted = names_through_loader(package, packages);
                wanted.retain(|name| copy.is_encrypted(name));
            }
            // The URL is listed even while it is public, since it stops being so when it gains a password.
            if copy.env.is_dev() && is_below {
                wanted.extend(
                    url_for_sqlx(package, packages, copies)
                        .filter(|url| copy.file.entries().contains_key(url)),
                );
            }
            for name in &wanted {
                copy.show_to_builds(name);
            }
        }
    }
}

/// The variable that the package's `query!` macros connect to, if they do.
pub(super) fn url_for_sqlx(
    package: &Package,
    packages: &Manifests,
    copies: &[Encrypted],
) -> Option<Name> {
    let connects = package.depends_on("sqlx")
        && sqlx::has_macros(packages.source_of(package))
        && sqlx::connects(package, copies);
    connects.then(|| sqlx::url_name(package))
}

fn names_through_loader(package: &Package, packages: &Manifests) -> BTreeSet<Name> {
    if !package
        .dependencies
        .iter()
        .any(|dependency| dependency.package.contains("dotenv"))
    {
        return BTreeSet::new();
    }
    let source = packages.source_of(package);
    let mut names = first_arguments(source, "dotenv!");
    if package
        .of_build_script
        .iter()
        .any(|name| name.contains("dotenv"))
    {
        names.extend(names_for_build_script(package, source));
    }
    names
}

/// The names that `env!`, a build script or sqlx's macros read in the workspace whose manifest is `root`.
pub(super) fn names_compiled_in(root: &Path, packages: &Manifests) -> BTreeSet<Name> {
    let mut names = BTreeSet::new();
    for package in packages.built_in(root) {
        names.extend(names_for_build_script(package, packages.source_of(package)));
        names.extend(url_for_sqlx(package, packages, &[]));
    }
    names
}

/// The names that the build script mentions, and those that the package expects it to pass on.
fn names_for_build_script(package: &Package, source: &str) -> BTreeSet<Name> {
    let script = package
        .build_script()
        .map(|path| code_in(&path))
        .unwrap_or_default();
    let mut names = first_arguments(source, "env!");
    names.extend(first_arguments(&script, "var"));
    names.extend(first_arguments(&script, "var_os"));
    // A script may go through a list of names.
    for list in script
        .split('[')
        .skip(1)
        .filter_map(|rest| rest.split(']').next())
    {
        names.extend(list.split('"').filter_map(|text| text.parse().ok()));
    }
    names
}

/// The name in quotes that starts the arguments of each call of `callee`.
fn first_arguments(source: &str, callee: &str) -> BTreeSet<Name> {
    let name_after = |call: &str| {
        let arguments = call.trim_start().strip_prefix(['(', '[', '{'])?;
        let (name, _) = arguments.trim_start().strip_prefix('"')?.split_once('"')?;
        name.parse().ok()
    };
    source
        .split(callee)
        .skip(1)
        .filter_map(name_after)
        .collect()
}

/// Why a working copy cannot be encrypted, if a build would compile one of its snippets in as a value.
pub(super) fn compiled_in(
    copy: &Encrypted,
    packages: &Manifests,
    stand_ins: &StandIns,
) -> Option<Error> {
    for package in packages.near(&copy.path) {
        let mut names = raw_names(package, packages, stand_ins, copy);
        names.retain(|name| copy.names.contains(name));
        if !names.is_empty() {
            let cause = format!(
                "the build of {} reads it without dotenvy, and would compile the snippets of {} in as values",
                package.name,
                text::list(names)
            );
            let help = "have the build load it with dotenvy 0.15, or read these values when the program runs";
            return Some(Error::failed(cause, help));
        }
    }
    None
}

/// The names that a package's build takes from `.env` by another way than the stand-in.
fn raw_names(
    package: &Package,
    packages: &Manifests,
    stand_ins: &StandIns,
    copy: &Encrypted,
) -> BTreeSet<Name> {
    let source = packages.source_of(package);
    if opens(source, &["include_str!", "include_bytes!"], &copy.path) {
        return copy.names.clone();
    }

    let mut names = BTreeSet::new();
    let script = package
        .build_script()
        .map(|path| code_in(&path))
        .unwrap_or_default();
    let mut is_script_raw = opens(&script, &FILE_READS, &copy.path);
    // The loaders that the stand-in does not reach look only for `.env`.
    let is_dotenv = copy.path.ends_with(".env");
    for dependency in &package.dependencies {
        let is_loader = is_dotenv && dependency.package.contains("dotenv");
        if !is_loader || stand_ins.covers(&package.root, dependency) {
            continue;
        }
        is_script_raw |= package.of_build_script.contains(&dependency.package);
        let has_macro =
            ["dotenvy_macro", "dotenv_codegen", "dotenv-ng"].contains(&dependency.package.as_str());
        if has_macro {
            names.extend(first_arguments(source, "dotenv!"));
        }
        if dependency.package == "load-dotenv" {
            names.extend(first_arguments(source, "env!"));
        }
    }
    if is_script_raw {
        names.extend(names_for_build_script(package, source));
    }
    names
}
