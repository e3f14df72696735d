//! A line between two processes of one user, as a socket in a folder that nobody else can enter.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

pub(crate) use std::os::unix::net::UnixStream as Stream;

use super::private_places;

/// A socket's path must fit in 104 bytes on macOS.
const MAX_TEMP_DIR_BYTES: usize = 70;

/// Where a process of this user may listen under `name`. Every process must arrive at the same
/// place, so `TMPDIR` has no say.
pub(crate) fn address_of(name: &str) -> io::Result<PathBuf> {
    Ok(users_folder().join(name))
}

fn users_folder() -> PathBuf {
    format!("/tmp/capy-{}", rustix::process::geteuid().as_raw()).into()
}

/// An address that nobody has had, and a private folder that goes with it. Neither has white space,
/// at which Cargo may split a runner.
pub(crate) fn new_address() -> io::Result<(PathBuf, tempfile::TempDir)> {
    let temp_dir = std::env::temp_dir();
    let is_usable = temp_dir
        .to_str()
        .is_some_and(|dir| dir.len() <= MAX_TEMP_DIR_BYTES && !dir.contains(char::is_whitespace));
    let parent = if is_usable { temp_dir } else { "/tmp".into() };
    let mut builder = tempfile::Builder::new();
    let dir = builder
        .permissions(Permissions::from_mode(0o700))
        .prefix("capy-")
        .tempdir_in(parent)?;
    Ok((dir.path().join("socket"), dir))
}

/// Refuses an address in a folder that is not this user's alone. Another user may have made the
/// folder in `/tmp` first, and would then be sent the secrets.
fn check_folder(address: &Path) -> io::Result<()> {
    let about = capy_files::folder_of(address).symlink_metadata()?;
    if private_places::is_private(&about) {
        Ok(())
    } else {
        Err(io::ErrorKind::ConnectionRefused.into())
    }
}

pub(crate) fn connect(address: &Path) -> io::Result<Stream> {
    // Only an address that others can guess is checked. Cargo's target runner was told its address
    // by `cargo capy`, which may run as another user.
    if address.starts_with(users_folder()) {
        check_folder(address)?;
    }
    Stream::connect(address)
}

pub(crate) struct Listener(UnixListener);

impl Listener {
    /// Fails if somebody listens there already. A socket that a killed process has left is replaced.
    pub(crate) fn bind(address: &Path) -> io::Result<Self> {
        let dir = capy_files::folder_of(address);
        if dir == users_folder() {
            capy_files::create_private_dir(dir)?;
            check_folder(address)?;
        }
        // Processes take turns, so that none removes the socket that another has only just made.
        let turn = File::open(dir)?;
        let _ = turn.lock();
        if Stream::connect(address).is_err() {
            let _ = fs::remove_file(address);
        }
        UnixListener::bind(address).map(Self)
    }

    pub(crate) fn accept(&mut self) -> io::Result<Stream> {
        self.0.accept().map(|(stream, _)| stream)
    }
}

/// A socket's name, which something that cleans `/tmp` may take from it.
pub(crate) struct Presence {
    address: PathBuf,
    inode: u64,
}

impl Presence {
    pub(crate) fn at(address: &Path) -> io::Result<Self> {
        Ok(Self {
            address: address.to_owned(),
            inode: address.metadata()?.ino(),
        })
    }

    pub(crate) fn is_lost(&self) -> bool {
        let about = self.address.metadata();
        !about.is_ok_and(|about| about.ino() == self.inode)
    }

    /// Removes the socket, unless its name has since gone to another.
    pub(crate) fn end(&self) {
        if !self.is_lost() {
            let _ = fs::remove_file(&self.address);
        }
    }
}
