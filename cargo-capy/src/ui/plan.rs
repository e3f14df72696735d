//! The plan of `adopt`, for people and as JSON. It names variables, and never shows a value.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use crate::adopt::{Embedding, Left, LeftFile, Origin, Plan, WorkingCopy, Workspace};
use crate::error::Result;
use crate::text::{counted, list, whole_list};
use crate::ui::options::Format;
use crate::ui::{prompt, settings_advice, shell};
use crate::workspace::{SPARE_DEV_FILE, is_named_like_production};
use crate::{git, jj};

/// `server` is the one that `adopt` was given.
pub(crate) fn print(plan: &Plan, format: &Format, server: Option<&str>) -> Result<()> {
    if format.json {
        return shell::json(&to_json(plan, server));
    }
    shell::lines(lines(plan))?;
    shell::lines(settings_advice::lines(plan, server))
}

/// The manifests of the workspaces that have yet to be set up.
fn to_set_up(plan: &Plan) -> Vec<String> {
    plan.workspaces
        .iter()
        .filter(|workspace| !workspace.is_set_up)
        .map(|workspace| plan.shown(workspace.manifest()))
        .collect()
}

fn to_json(plan: &Plan, server: Option<&str>) -> serde_json::Value {
    let files = pending(plan).map(|(workspace, copy)| copy_to_json(plan, workspace, copy));
    let embeddings = plan.embeddings.iter().map(embedding_to_json);
    let left = plan.left.iter().map(|file| left_to_json(plan, file));
    json!({
        "has_changes": plan.has_changes(),
        "set_up": to_set_up(plan),
        "files": Vec::from_iter(files),
        "swaps": swaps_to_json(plan),
        "source": plan.origin.as_ref().map(Origin::to_string),
        "query_caches": [],
        "embed": Vec::from_iter(embeddings),
        "readers": plan.readers,
        "left": Vec::from_iter(left),
        "settings": settings_advice::to_json(plan, server),
    })
}

fn pending(plan: &Plan) -> impl Iterator<Item = (&Workspace, &WorkingCopy)> {
    plan.workspaces.iter().flat_map(|workspace| {
        let copies = workspace.copies.iter().filter(|copy| copy.is_pending());
        copies.map(move |copy| (workspace, copy))
    })
}

fn copy_to_json(plan: &Plan, workspace: &Workspace, copy: &WorkingCopy) -> serde_json::Value {
    json!({
        "file": plan.shown(&copy.path),
        "project": if copy.folder.is_empty() { "." } else { &copy.folder },
        "environment": copy.env,
        "encrypted": Vec::from_iter(copy.encrypted()),
        "public": Vec::from_iter(copy.public()),
        "build_env": copy.build_env,
        "added": [],
        "lacks": workspace.lacking_in(copy),
    })
}

fn swaps_to_json(plan: &Plan) -> Vec<serde_json::Value> {
    let mut swaps = Vec::new();
    for patch in &plan.stand_ins.patches {
        swaps.push(json!({ "manifest": plan.shown(&patch.root), "replaces": patch.replaces(), "by": "patch" }));
    }
    for rename in &plan.stand_ins.renames {
        swaps.push(json!({ "manifest": plan.shown(rename.manifest()), "replaces": rename.replaces(), "by": "rename" }));
    }
    swaps
}

fn embedding_to_json(embedding: &Embedding) -> serde_json::Value {
    json!({
        "package": embedding.package,
        "names": Vec::from_iter(embedding.names.keys()),
    })
}

fn left_to_json(plan: &Plan, file: &LeftFile) -> serde_json::Value {
    json!({
        "file": plan.shown(&file.path),
        "reason": file.reasons.join("\n"),
        "fault": file.is_fault(),
    })
}

/// The plan for a person. Each step has a line, with its details indented below it.
pub(super) fn lines(plan: &Plan) -> Vec<String> {
    let mut lines = Vec::new();
    for manifest in to_set_up(plan) {
        lines.push(format!("Set Capy up in {manifest}"));
    }
    for (workspace, copy) in pending(plan) {
        lines.extend(copy_lines(plan, workspace, copy));
    }
    for workspace in &plan.workspaces {
        if workspace.spares_dotenv {
            let file = plan.shown(&workspace.dir().join(SPARE_DEV_FILE));
            lines.push(format!("Keep dev's values in {file}; a program gets those only under `cargo capy run` or `exec`, since dotenvy goes on reading the tracked .env"));
        }
        if workspace.is_set_up && workspace.starts_judging() {
            let manifest = plan.shown(workspace.manifest());
            lines.push(format!("Raise the version of the settings in {manifest}, so that earlier releases say to upgrade"));
        }
    }
    lines.extend(stand_in_lines(plan));
    for embedding in &plan.embeddings {
        let names = list(embedding.names.keys());
        lines.push(format!("Set {} up to embed {names}", embedding.package));
    }
    if let Some(origin) = &plan.origin {
        lines.extend(origin_lines(plan, origin));
    }
    for manifest in &plan.stale_cargo_locks {
        let cargo_lock = plan.shown(&manifest.with_file_name("Cargo.lock"));
        lines.push(format!("Add them to {cargo_lock}"));
    }
    lines.extend(left_lines(plan));
    lines.extend(reader_lines(plan));
    lines
}

fn copy_lines(plan: &Plan, workspace: &Workspace, copy: &WorkingCopy) -> Vec<String> {
    let mut heading = format!("Sync {} as {}", plan.shown(&copy.path), copy.env);
    if !copy.folder.is_empty() {
        heading += &format!(" of the project in {}", copy.folder);
    }
    let mut lines = vec![heading];
    let mut add_detail = |what: &str, names: String| {
        if !names.is_empty() {
            lines.push(format!("    {what}: {names}"));
        }
    };

    let count = copy.encrypted().count();
    add_detail(
        &format!("encrypt {}", counted(count, "value")),
        list(copy.encrypted()),
    );
    // This list is never cut short, since the person must see every name that stays unprotected.
    add_detail("keep readable", whole_list(copy.public()));
    add_detail(
        "show to builds, which also get the readable ones",
        list(&copy.new_build_env),
    );
    let lacking = list(workspace.lacking_in(copy));
    if !lacking.is_empty() {
        let env = &copy.env;
        lines.push(format!(
            "    {env} lacks {lacking}, and takes nothing from dev; if it did before, add each with `cargo capy set NAME --env {env}`"
        ));
    }
    if count > 0 && git::tracks_path(&copy.path) {
        lines.push("    git tracks it, so its history keeps the plaintext".into());
    }
    lines
}

fn stand_in_lines(plan: &Plan) -> Vec<String> {
    let mut lines = Vec::new();
    for patch in &plan.stand_ins.patches {
        let manifest = plan.shown(&patch.root);
        lines.push(format!(
            "Patch {} in {manifest}, so that all that loads .env through it gets the values",
            patch.replaces()
        ));
    }
    for rename in &plan.stand_ins.renames {
        let manifest = plan.shown(rename.manifest());
        lines.push(format!(
            "Swap {} for capy-dotenv in {manifest}, since {}",
            rename.replaces(),
            rename.reason
        ));
    }
    lines
}

/// Files with one and the same reason share a line, and a file with several has a line for each.
fn left_lines(plan: &Plan) -> Vec<String> {
    let mut files_by_reasons = BTreeMap::<&[String], Vec<String>>::new();
    for file in &plan.left {
        files_by_reasons
            .entry(&file.reasons)
            .or_default()
            .push(plan.shown(&file.path));
    }
    let mut lines = Vec::new();
    for (reasons, files) in files_by_reasons {
        let state = if files.len() == 1 {
            "it is"
        } else {
            "they are"
        };
        let heading = format!("Leave {} as {state}", list(files));
        if let [reason] = reasons {
            lines.push(format!("{heading}: {reason}"));
        } else {
            lines.push(format!(
                "{heading}, for {}:",
                counted(reasons.len(), "problem")
            ));
            lines.extend(reasons.iter().map(|reason| format!("    {reason}")));
        }
    }
    lines
}

/// Where Capy's crates come from, and the drawbacks of that source.
fn origin_lines(plan: &Plan, origin: &Origin) -> Vec<String> {
    let mut lines = vec![format!("Take Capy's crates from {origin}")];
    let published = plan
        .stand_ins
        .renames
        .iter()
        .filter(|rename| rename.is_published);
    let published = list(published.map(|rename| plan.shown(rename.manifest())));
    if !published.is_empty() && !matches!(origin, Origin::Registry(_)) {
        lines.push(format!(
            "    `cargo package` and `cargo publish` refuse a dependency from there, in {published}"
        ));
    }
    if matches!(origin, Origin::Folder(dir) if !dir.starts_with(&plan.top)) {
        lines.push("    only this machine has that folder; for a team, install cargo-capy with --git URL first".into());
    }
    lines
}

/// The tools that read `.env` by themselves, each with its recipe.
fn reader_lines(plan: &Plan) -> Vec<String> {
    let mut files_by_recipe = BTreeMap::<_, Vec<&str>>::new();
    for reader in &plan.readers {
        let files = files_by_recipe
            .entry((&reader.tool, &reader.recipe))
            .or_default();
        files.push(&reader.file);
    }
    let mut lines = Vec::new();
    for ((tool, recipe), files) in files_by_recipe {
        lines.push(format!(
            "For you to change: {tool} reads .env by itself, and gets snippets for values ({})",
            list(files)
        ));
        lines.push(format!("    {recipe}"));
    }
    lines
}

/// Says what is left for the person to do, once the whole plan has been applied.
pub(super) fn next_steps(plan: &Plan) {
    for embedding in &plan.embeddings {
        if let Some(script) = &embedding.own_script {
            prompt::tell(&format!("In the `main` of {}, write:", plan.shown(script)));
            prompt::tell("    capy_build::embed();");
        }
        prompt::tell(&format!("In the code of {}, write:", embedding.package));
        for line in embedding.lines() {
            prompt::tell(&format!("    {line}"));
        }
    }
    let envs = BTreeSet::from_iter(plan.pending_copies().map(|copy| &copy.env));
    for env in envs.into_iter().filter(|env| is_named_like_production(env)) {
        shell::note(format_args!(
            "any program that runs as a member can read {env}; `cargo capy env guard {env}` makes that take a person's approval"
        ));
    }
    for file in plan
        .left
        .iter()
        .filter(|file| file.kind == Left::TrackedWithSecret)
    {
        shell::warn(format_args!(
            "{}: {}",
            plan.shown(&file.path),
            file.reasons.join("; ")
        ));
    }
    warn_of_readers(plan);
    if plan.has_secrets_elsewhere() {
        shell::warn(
            "other files still hold likely secrets; `cargo capy adopt` prints the steps that move them",
        );
    }
    if jj::manages(&plan.top) {
        advise_for_jj(plan);
    } else {
        shell::note(
            "commit what `git status` shows; `cargo capy hooks install` then guards each commit",
        );
    }
}

fn advise_for_jj(plan: &Plan) {
    let copies = Vec::from_iter(plan.pending_copies().map(|copy| plan.shown(&copy.path)));
    let tracked = jj::tracked(&plan.top, &copies).unwrap_or_default();
    if !tracked.is_empty() {
        shell::warn(format_args!(
            "jj has recorded {}, and still tracks it; {}",
            list(&tracked),
            jj::untrack_advice(&tracked)
        ));
    }
    shell::note(format_args!(
        "commit what `jj status` shows; {}; {}",
        jj::UNGUARDED,
        jj::SCAN_BY_HAND
    ));
}

/// Warns once of each tool that reads `.env` by itself.
pub(super) fn warn_of_readers(plan: &Plan) {
    let recipes: BTreeSet<_> = plan
        .readers
        .iter()
        .map(|reader| (&reader.tool, &reader.recipe))
        .collect();
    for (tool, recipe) in recipes {
        shell::warn(format_args!(
            "{tool} now gets snippets for values; {recipe}"
        ));
    }
}
