//! Folders for the files that a program is given. Each lasts as long as one process, its owner.
//!
//! The owner may become a program that knows nothing of the folder, so a watcher removes it. If the
//! watcher is killed too, the next command's [`sweep`] does.

mod root;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::os::lifetime::{Lifetime, Parent};
use super::os::private_places;
use super::{WATCHER_COMMAND, files};
pub(crate) use root::Root;

/// The process that a folder is for.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    /// This process, also once it has become a program.
    ThisProcess,
    Parent(Parent),
}

impl Owner {
    /// Call it early, since a process gets another parent when its own ends.
    pub(crate) fn parent() -> Self {
        Self::Parent(Parent::of_this_process())
    }

    fn lifetime(self) -> io::Result<Lifetime> {
        match self {
            Self::ThisProcess => Lifetime::of(std::process::id()),
            Self::Parent(parent) => Lifetime::of(parent.id()?),
        }
    }
}

/// A folder that only this user can enter, and that has a watcher.
pub(crate) struct PrivateFolder {
    path: PathBuf,
    /// How many files it has been given. No name is used twice, so a changed file has a new path.
    count: usize,
}

impl PrivateFolder {
    /// The watcher exists before the folder holds anything, so no kill of the owner leaves a file behind.
    pub(crate) fn create(root: &Root, owner: Owner) -> io::Result<Self> {
        let Lifetime { id, started } = owner.lifetime()?;
        // Containers that share a root may each have a process with this id and this time.
        let random = hex::encode(capy_core::random_bytes::<4>());
        let path = root.path().join(format!("{id}-{started}-{random}"));
        capy_files::create_private_dir(&path)?;
        if let Err(error) = private_places::start_watcher(WATCHER_COMMAND, &path) {
            let _ = fs::remove_dir(&path);
            let cause = format!("the process that would remove it does not start: {error}");
            return Err(io::Error::other(cause));
        }
        Ok(Self { path, count: 0 })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Gives a file with these bytes, whose name ends in `label`. An earlier one serves again,
    /// unless a program has changed or removed it.
    pub(crate) fn provide(&mut self, label: &str, bytes: &[u8]) -> io::Result<PathBuf> {
        if let Some(path) = find_in(&self.path, label, bytes) {
            return Ok(path);
        }
        self.count += 1;
        let path = self.path.join(format!("{}-{label}", self.count));
        let mut file = private_places::create_file(&path)?;
        if let Err(error) = file.write_all(bytes) {
            drop(file);
            let _ = fs::remove_file(&path);
            return Err(error);
        }
        Ok(path)
    }

    /// Removes the files that `is_needed` does not accept. One that cannot be removed goes with the folder.
    pub(crate) fn retain(&self, is_needed: impl Fn(&Path) -> bool) {
        for path in entries(&self.path) {
            if !is_needed(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    pub(crate) fn remove(self) {
        let _ = fs::remove_dir_all(self.path);
    }
}

/// A file like that of [`PrivateFolder::provide`], which an earlier command has made for this owner.
pub(crate) fn find_earlier(
    root: &Root,
    owner: Owner,
    label: &str,
    bytes: &[u8],
) -> Option<PathBuf> {
    let lifetime = owner.lifetime().ok()?;
    entries(root.path())
        .filter(|folder| lifetime_of(folder) == Some(lifetime))
        .find_map(|folder| find_in(&folder, label, bytes))
}

fn find_in(folder: &Path, label: &str, bytes: &[u8]) -> Option<PathBuf> {
    entries(folder)
        .filter(|path| label_of(path) == Some(label))
        .find(|path| files::holds_exactly(path, bytes))
}

fn label_of(file: &Path) -> Option<&str> {
    let (_count, label) = file.file_name()?.to_str()?.split_once('-')?;
    Some(label)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

/// The owner that a folder's name gives. Commands of other releases read that name too.
fn lifetime_of(folder: &Path) -> Option<Lifetime> {
    let name = folder.file_name()?.to_str()?;
    let [id, started, random] = Vec::from_iter(name.split('-'))[..] else {
        return None;
    };
    hex::decode(random).ok()?;
    Some(Lifetime {
        id: id.parse().ok()?,
        started: started.parse().ok()?,
    })
}

/// The watcher's work: waits for the end of the folder's owner, and removes the folder.
pub(crate) fn remove_after_owner(folder: &Path) -> io::Result<()> {
    let is_in_root = folder.parent().is_some_and(root::is_root);
    let Some(lifetime) = lifetime_of(folder).filter(|_| is_in_root) else {
        return Err(io::Error::other("Capy did not make it for a program"));
    };
    lifetime.wait_for_end();
    match capy_files::patiently(|| fs::remove_dir_all(folder)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Removes each folder that has neither its owner nor its watcher any more.
pub(crate) fn sweep() {
    for root in root::existing() {
        for folder in entries(&root) {
            let has_lost_owner = lifetime_of(&folder).is_some_and(|owner| !owner.is_known_to_run());
            // The owner may only seem to be gone, because it is in another container.
            if has_lost_owner && !private_places::is_watched(&folder) {
                let _ = fs::remove_dir_all(folder);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_of_the_right_form_has_an_owner() {
        let lifetime = lifetime_of(Path::new("root/12-345-00ff00ff")).unwrap();
        assert_eq!((lifetime.id, lifetime.started), (12, 345));
        for name in ["src", "12-345", "12-345-notes", "a-1-00", "1-2-00-3"] {
            assert!(lifetime_of(Path::new(name)).is_none(), "{name}");
        }
    }

    #[test]
    fn process_is_told_from_an_earlier_one_with_its_id() {
        let own = Owner::ThisProcess.lifetime().unwrap();
        assert!(own.is_known_to_run());
        let earlier = Lifetime {
            started: own.started - 1,
            ..own
        };
        assert!(!earlier.is_known_to_run());
        earlier.wait_for_end();
    }

    #[test]
    fn file_serves_again_until_it_differs() {
        let dir = tempfile::tempdir().unwrap();
        let mut folder = PrivateFolder {
            path: dir.path().to_owned(),
            count: 0,
        };
        let first = folder.provide("KEY.pem", b"one").unwrap();
        assert_eq!(folder.provide("KEY.pem", b"one").unwrap(), first);
        assert_ne!(folder.provide("KEY.pem", b"two").unwrap(), first);
        assert_ne!(folder.provide("KEY.der", b"one").unwrap(), first);

        fs::write(&first, "own").unwrap();
        let again = folder.provide("KEY.pem", b"one").unwrap();
        assert_eq!(fs::read(&again).unwrap(), b"one");
        folder.retain(|path| path == again);
        assert_eq!(Vec::from_iter(entries(dir.path())), [again]);
    }
}
