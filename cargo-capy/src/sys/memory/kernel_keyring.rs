//! Small secrets in the user's keyring in the Linux kernel. They are in no file and no swap, and end with a reboot.

use std::time::Duration;

use linux_keyutils::{Key, KeyPermissionsBuilder, KeyRing, KeyRingIdentifier, Permission};
use rustix::time::{ClockId, clock_gettime};
use zeroize::Zeroizing;

const MAX_BYTES: usize = 8 << 10;
const MAX_KEYS: usize = 4096;

fn users() -> Option<KeyRing> {
    KeyRing::from_special_id(KeyRingIdentifier::User, true).ok()
}

/// Containers often forbid the system calls.
pub(crate) fn is_available() -> bool {
    users().is_some()
}

/// The time since the boot. It counts sleep, and cannot be set.
pub(crate) fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or(Duration::MAX)
}

pub(crate) fn read(name: &str) -> Option<Zeroizing<Vec<u8>>> {
    let (key, mut bytes) = (users()?.search(name).ok()?, Zeroizing::new(vec![0; MAX_BYTES]));
    let length = key.read(&mut *bytes).ok().filter(|length| *length <= MAX_BYTES)?;
    bytes.truncate(length);
    Some(bytes)
}

/// Gives whether it is kept. The kernel drops it after `lasts`, by the wall clock.
pub(crate) fn write(name: &str, bytes: &[u8], lasts: Duration) -> bool {
    // It is made in this thread's keyring, so that no other process ever finds it without its timeout.
    let write = || {
        let own = KeyRing::from_special_id(KeyRingIdentifier::Thread, true).ok()?;
        let key = own.add_key(name, bytes).ok()?;
        // A process under sudo or systemd has the user's keyring without possessing it.
        let rights =
            KeyPermissionsBuilder::builder().posessor(Permission::ALL).user(Permission::ALL);
        let seconds = lasts.as_secs().max(1).try_into().ok()?;
        let linked = key.set_perms(rights.build()).and_then(|()| key.set_timeout(seconds));
        let linked = linked.ok().and_then(|()| users()?.link_key(key).ok());
        own.unlink_key(key).ok().and(linked)
    };
    write().is_some()
}

/// Drops each whose name starts with `start`, unless `keeps` accepts the rest of the name.
pub(crate) fn forget(start: &str, keeps: impl Fn(&str) -> bool) {
    let Some(links) = users().and_then(|ring| ring.get_links(MAX_KEYS).ok()) else { return };
    let is_meant = |key: &Key| {
        key.metadata().is_ok_and(|about| {
            about.get_description().strip_prefix(start).is_some_and(|rest| !keeps(rest))
        })
    };
    for key in links.iter().filter_map(|link| link.as_key()).filter(is_meant) {
        let _ = key.invalidate();
    }
}
