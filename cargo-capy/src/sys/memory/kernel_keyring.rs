//! Small secrets in the user's keyring in the Linux kernel. They are in no file and no swap, and end with a reboot.

use std::io;
use std::time::{Duration, Instant};

use linux_keyutils::{
    Key, KeyError, KeyPermissionsBuilder, KeyRing, KeyRingIdentifier, Permission,
};
use zeroize::Zeroizing;

use super::Memory;
use super::agent::{Agent, address};

const MAX_BYTES: usize = 8 << 10;
const MAX_KEYS: usize = 4096;
/// The kernel gives a removed key's share of the quota back only a moment later.
const ROOM_WITHIN: Duration = Duration::from_secs(2);
const PAUSE_FOR_ROOM: Duration = Duration::from_millis(2);

pub(super) struct KernelKeyring {
    pub(super) ring: KeyRing,
    /// It keeps what the kernel does not take, and what a command in a sandbox has written.
    pub(super) agent: Agent,
}

/// The user's keyring, unless the system calls are forbidden, as they often are in a container.
pub(super) fn users_ring() -> Option<KeyRing> {
    special_ring(KeyRingIdentifier::User).ok()
}

fn special_ring(id: KeyRingIdentifier) -> Result<KeyRing, KeyError> {
    let create_if_missing = true;
    KeyRing::from_special_id(id, create_if_missing)
}

impl KernelKeyring {
    /// The key is made in this thread's own keyring, so that no other process ever finds it without
    /// its timeout.
    fn add(&self, name: &str, bytes: &[u8], seconds: usize) -> Result<(), KeyError> {
        let threads_ring = special_ring(KeyRingIdentifier::Thread)?;
        let key = threads_ring.add_key(name, bytes)?;
        let published = self.publish(key, seconds);
        threads_ring.unlink_key(key)?;
        published
    }

    /// Adds a key for which there is room only once its predecessor is gone. Updating that one in
    /// place would take no room, but the kernel would clear its timeout, and a kill could leave it so.
    fn add_in_room_of_earlier(
        &self,
        name: &str,
        bytes: &[u8],
        seconds: usize,
    ) -> Result<(), KeyError> {
        let Ok(earlier) = self.ring.search(name) else {
            return Err(KeyError::QuotaExceeded);
        };
        // Revoking frees the room of the contents at once, which is often enough.
        let _ = earlier.revoke();
        let _ = self.ring.unlink_key(earlier);
        let deadline = Instant::now() + ROOM_WITHIN;
        loop {
            match self.add(name, bytes, seconds) {
                Err(KeyError::QuotaExceeded) if Instant::now() < deadline => {
                    std::thread::sleep(PAUSE_FOR_ROOM);
                }
                outcome => return outcome,
            }
        }
    }

    fn agent_if_running(&self) -> Option<&Agent> {
        let may_run = address(&self.agent.id).is_ok_and(|socket| socket.exists());
        may_run.then_some(&self.agent)
    }

    fn publish(&self, key: Key, seconds: usize) -> Result<(), KeyError> {
        // The user gets the possessor's rights, since a process under sudo or systemd has the user's
        // keyring without possessing it.
        let rights = KeyPermissionsBuilder::builder()
            .posessor(Permission::ALL)
            .user(Permission::ALL);
        key.set_perms(rights.build())?;
        key.set_timeout(seconds)?;
        self.ring.link_key(key)
    }
}

impl Memory for KernelKeyring {
    fn read(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        let Ok(key) = self.ring.search(name) else {
            return self.agent_if_running()?.read(name);
        };
        let mut bytes = Zeroizing::new(vec![0; MAX_BYTES]);
        let length = key.read(&mut *bytes).ok()?;
        if length > MAX_BYTES {
            return None;
        }
        bytes.truncate(length);
        Some(bytes)
    }

    /// The kernel measures `lasts` on the wall clock.
    fn write(&self, name: &str, bytes: &[u8], lasts: Duration) -> io::Result<()> {
        // A timeout of zero would mean none.
        let seconds = usize::try_from(lasts.as_secs().max(1)).map_err(io::Error::other)?;
        let mut added = self.add(name, bytes, seconds);
        if matches!(added, Err(KeyError::QuotaExceeded)) {
            added = self.add_in_room_of_earlier(name, bytes, seconds);
        }
        // The quota is not the only cause, since Podman allows every call but the one that adds a key.
        if added.is_err() {
            // An earlier secret in the kernel would be read in place of the agent's.
            if let Ok(earlier) = self.ring.search(name) {
                earlier.invalidate().map_err(io::Error::other)?;
            }
            return self.agent.write(name, bytes, lasts);
        }
        // An earlier secret in the agent might outlast this one, and would then be read again.
        match self.agent_if_running() {
            Some(agent) => agent.forget(name, &str::is_empty),
            None => Ok(()),
        }
    }

    fn forget(&self, prefix: &str, is_meant: &dyn Fn(&str) -> bool) -> io::Result<()> {
        let links = self.ring.get_links(MAX_KEYS).map_err(io::Error::other)?;
        for key in links.iter().filter_map(|link| link.as_key()) {
            if let Ok(about) = key.metadata()
                && let Some(rest) = about.get_description().strip_prefix(prefix)
                && is_meant(rest)
            {
                let _ = key.invalidate();
            }
        }
        if let Some(agent) = self.agent_if_running() {
            agent.forget(prefix, is_meant)?;
        }
        Ok(())
    }
}
