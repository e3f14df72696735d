//! A project on disk, and Capy's files in it.
//!
//! A command gets its project from [`Project::open`] in `find`. That asks `locate` for the
//! workspace's manifests, and then `project` for the settings in them.

mod aliases;
mod base;
mod base_list;
mod before_capy;
mod default_branch;
mod dotenv_file;
mod file_names;
mod find;
mod fresh_copy;
pub(crate) mod gitignore;
mod guard;
pub(crate) mod hooks;
pub(crate) mod ignores;
mod locate;
mod lockfile;
mod max_ages;
mod packages;
mod passed_over;
mod project;
mod project_locks;
mod readable;
mod rewrite;
mod tree;
mod working_copy;
mod write_permit;

pub(crate) use base::{Base, Reference, ignore_all_in};
pub(crate) use before_capy::Before;
pub(crate) use dotenv_file::DotenvFile;
pub(crate) use file_names::{FileKind, env_stem};
pub(crate) use find::{in_repository, is_in_workspace, nearby, owner_anywhere};
pub(crate) use fresh_copy::StagedCopy;
pub(crate) use guard::is_named_like_production;
pub(crate) use locate::{locate, start_dir};
pub(crate) use lockfile::LoadedLockfile;
pub(crate) use packages::{DOTENV_MACROS, Packages, exclude_state_dirs, touch};
pub(crate) use passed_over::PassedOver;
pub(crate) use project::{Project, no_such_env};
pub(crate) use project_locks::ProjectLock;
pub(crate) use readable::{Readable, own_text};
pub(crate) use rewrite::{Rewrite, Rewritten};
pub(crate) use tree::{Exempt, IN_IGNORED_FOLDER, Tree, relative, repository_of};
pub(crate) use working_copy::{SPARE_DEV_FILE, check_place};
pub(crate) use write_permit::WritePermit;
