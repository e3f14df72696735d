//! Works out what it takes to move an existing repository to Capy, or back. Making a plan changes nothing.

mod apply;
mod builds;
mod cargo_lock;
mod comments;
mod copies;
mod embed;
mod encrypted;
mod old_reading;
mod origin;
mod packages;
mod patch;
mod placement;
mod plan;
mod proposals;
mod readers;
mod rename;
mod selection;
mod settings;
mod sqlx;
mod stand_in;
mod tools;
mod undo;
mod working_copy;
mod workspace;

pub(crate) use apply::{Person, apply};
pub(crate) use embed::Embedding;
pub(crate) use old_reading::differences as read_differently;
pub(crate) use origin::Origin;
pub(crate) use plan::{Embed, Plan};
pub(crate) use readers::RawReader;
pub(crate) use selection::Selection;
pub(crate) use settings::{Advice, Change, Edit, Remark, Secret};
pub(crate) use undo::Undo;
pub(crate) use working_copy::{Left, LeftFile, WorkingCopy};
pub(crate) use workspace::Workspace;

use crate::workspace::{Project, Tree, repository_of};
use cargo_lock::CargoLock;
use encrypted::Encrypted;
use packages::Manifests;
use patch::{Loader, PatchState};
use stand_in::{Patched, StandIns};

/// The tools that read one of the workspace's working copies by themselves, and find snippets there.
pub(crate) fn raw_readers(project: &Project) -> Vec<RawReader> {
    let workspace_dir = project.workspace_dir();
    let tree = Tree::read(repository_of(workspace_dir));
    let packages = Manifests::read(&tree);
    let stand_ins = StandIns {
        patched: Patched::on_disk(&packages),
        ..StandIns::default()
    };
    readers::find(
        workspace_dir,
        &tree,
        &packages,
        &Encrypted::all_on_disk(project),
        &stand_ins,
    )
}

/// The crate that the workspace patches, and that `Cargo.lock` takes from the registry all the same.
pub(crate) fn unused_patch(project: &Project) -> Option<&'static str> {
    let root = &project.location.root;
    let document = root.edit().ok()?.document;
    let lock = CargoLock::beside(root.path());
    let is_unused = |loader: &Loader| {
        loader.state(&document, &lock) == PatchState::Ours && loader.is_original_in(&lock)
    };
    Loader::ALL.into_iter().find(is_unused).map(Loader::name)
}
