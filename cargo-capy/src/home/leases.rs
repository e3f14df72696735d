//! Environments' keys that this home may keep in memory for a while, and so use without the server.

use std::time::{Duration, SystemTime};

use capy_core::wire::MAX_LEASE_SECONDS;
use capy_core::{EnvId, EnvKeys, OrgId, ProjectId, StoredKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Home;
use crate::error::{Error, Result};
use crate::server_url::ServerUrl;
use crate::sys::clock::{Moment, Term};
use crate::sys::memory::{self, Memory};
use crate::sys::{json_file, os};

/// How long a lease is used before the server is asked again, in the background.
const CHECK_AFTER: Duration = Duration::from_secs(60);
/// A short lease is checked sooner, so that it gets at least this many checks.
const MIN_CHECKS_PER_LEASE: u32 = 4;

/// A lease as it is kept in memory.
#[derive(Deserialize, Serialize)]
struct Stored {
    asked: Moment,
    lasts: Duration,
    keys: Vec<StoredKey>,
}

/// A lease that the server has just granted.
pub(crate) struct GrantedLease {
    pub(crate) keys: EnvKeys,
    pub(crate) seconds: u32,
}

/// A lease that has not ended.
pub(crate) struct Lease {
    pub(crate) keys: EnvKeys,
    pub(crate) ends: SystemTime,
    age: Duration,
    lasts: Duration,
}

/// One home's leases in one org.
pub(crate) struct Leases {
    /// What the name of each lease starts with. Its environment's id follows.
    prefix: String,
    memory: Box<dyn Memory>,
}

/// Why leases end before their time.
#[derive(Clone, Copy)]
pub(crate) enum LeaseEnd<'a> {
    /// The user wants no key left in memory. It ends every lease.
    Locked,
    /// A login or a logout. A lease must not outlive the session that it was granted to.
    SessionChanged(&'a ServerUrl),
    /// The server refused a request, which may mean that access has ended. Without an org, it
    /// ends all of that server's leases. If access goes on, the next unlock takes them again.
    Refused(&'a ServerUrl, Option<&'a OrgId>),
    /// This machine rotated the org's keys, or gave up its own.
    KeysReplaced(&'a ServerUrl, &'a OrgId),
}

impl LeaseEnd<'_> {
    /// Whether the command promises that the leases are gone, and so must fail if they may not be.
    /// The other causes have already taken effect on the server, where the next check finds them.
    fn is_promised(self) -> bool {
        match self {
            Self::Locked | Self::SessionChanged(_) => true,
            Self::Refused(..) | Self::KeysReplaced(..) => false,
        }
    }
}

impl Home {
    /// The leases from one server, or from all. A new folder at the same path is another home, and
    /// does not get the leases of the one that was deleted.
    fn all_leases(&self, address: Option<&ServerUrl>) -> Leases {
        let identity = os::folder_identity(self.path());
        let real_path = self.path().canonicalize().ok();
        let home = short_hash(&format!("{real_path:?} {identity:?}"));
        let prefix = match address {
            Some(address) => format!("capy:{home}:{}:", short_hash(&address.to_string())),
            None => format!("capy:{home}:"),
        };
        Leases {
            prefix,
            memory: memory::open(self.path(), &home),
        }
    }

    /// The leases in one org. Local mode needs none, and a machine without a key gets none.
    pub(crate) fn leases(&self, address: &ServerUrl, org: &OrgId) -> Option<Leases> {
        if *address == ServerUrl::Local || !self.knows(org) {
            return None;
        }
        let all = self.all_leases(Some(address));
        Some(Leases {
            prefix: format!("{}{org}:", all.prefix),
            ..all
        })
    }

    /// Ends the leases that `cause` puts in doubt. Only [`Leases::replace`] and the passing of
    /// time end a lease without this.
    pub(crate) fn end_leases(&self, cause: LeaseEnd<'_>) -> Result<()> {
        let leases = match cause {
            LeaseEnd::Locked => Some(self.all_leases(None)),
            LeaseEnd::SessionChanged(address) | LeaseEnd::Refused(address, None) => {
                Some(self.all_leases(Some(address)))
            }
            LeaseEnd::Refused(address, Some(org)) | LeaseEnd::KeysReplaced(address, org) => {
                self.leases(address, org)
            }
        };
        let Some(leases) = leases else {
            return Ok(());
        };
        let forgotten = leases.memory.forget(&leases.prefix, &|_| true);
        if forgotten.is_ok() || !cause.is_promised() {
            return Ok(());
        }
        Err(Error::failed(
            "what keeps the leases does not answer, so they may still be there",
            "end the process `cargo-capy __agent`, or restart the machine",
        ))
    }
}

fn short_hash(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..8])
}

impl Leases {
    /// The lease of an environment. One that has ended is dropped on the way.
    pub(crate) fn get(&self, id: &EnvId) -> Option<Lease> {
        let name = self.lease_name(id);
        let Stored { asked, lasts, keys } = self.read(&name)?;
        let term = Term {
            start: asked,
            lasts,
        };
        let Some(age) = term.age(Moment::now()) else {
            // Another environment's name may start with this one's, so nothing may follow it.
            let _ = self.memory.forget(&name, &str::is_empty);
            return None;
        };
        let keys = EnvKeys::from_stored(&keys).filter(|keys| keys.current().id() == id)?;
        Some(Lease {
            keys,
            ends: SystemTime::now() + (lasts - age),
            age,
            lasts,
        })
    }

    /// Keeps the leases that the server has just `granted`, and drops every other lease of `projects`.
    /// They count from when the server was `asked`, so a late answer does not make them longer.
    pub(crate) fn replace(&self, projects: &[ProjectId], granted: &[GrantedLease], asked: Moment) {
        let mut kept = Vec::new();
        for lease in granted {
            let id = lease.keys.current().id();
            // A hostile server must not have a key kept for longer than an admin could allow.
            let lasts = Duration::from_secs(lease.seconds.min(MAX_LEASE_SECONDS).into());
            let stored = json_file::to_bytes(&Stored {
                asked,
                lasts,
                keys: lease.keys.hand_on(),
            });
            let written = self.memory.write(&self.lease_name(id), &stored, lasts);
            if written.is_ok() {
                kept.push(id.to_string());
            }
        }
        let is_withdrawn = |id: &str| {
            let was_asked_for = projects
                .iter()
                .any(|project| id.starts_with(project.as_str()));
            was_asked_for && !kept.iter().any(|kept| kept == id)
        };
        let _ = self.memory.forget(&self.prefix, &is_withdrawn);
    }

    /// Whether `lease` is due for a check that no other command has started. If so, the check is
    /// noted as started, and the caller must run it.
    pub(crate) fn claim_check(&self, lease: &Lease) -> bool {
        let interval = CHECK_AFTER.min(lease.lasts / MIN_CHECKS_PER_LEASE);
        if lease.age < interval {
            return false;
        }
        let name = self.check_name(&lease.keys.current().id().project);
        let last_check: Option<Moment> = self.read(&name);
        let since_last = last_check.and_then(|last| last.until(Moment::now()));
        if since_last.is_some_and(|since| since < interval) {
            return false;
        }
        let now = json_file::to_bytes(&Moment::now());
        let _ = self.memory.write(&name, &now, lease.lasts);
        true
    }

    /// Whether a check has been claimed, and the leases have not been dropped since.
    pub(crate) fn awaits_check(&self, project: &ProjectId) -> bool {
        self.memory.read(&self.check_name(project)).is_some()
    }

    /// An item that does not parse counts as missing, so its error needs no words.
    fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let bytes = self.memory.read(name)?;
        json_file::parse(&bytes, "", "").ok()
    }

    fn lease_name(&self, id: &EnvId) -> String {
        format!("{}{id}", self.prefix)
    }

    fn check_name(&self, project: &ProjectId) -> String {
        format!("{}check/{project}", self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeMap;
    use std::io;

    use zeroize::Zeroizing;

    use super::*;
    use crate::home::TestOrg;

    /// Keeps each item until it is told to forget it.
    #[derive(Default)]
    struct TestMemory(RefCell<BTreeMap<String, Vec<u8>>>);

    impl Memory for TestMemory {
        fn read(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
            self.0.borrow().get(name).cloned().map(Zeroizing::new)
        }

        fn write(&self, name: &str, bytes: &[u8], _: Duration) -> io::Result<()> {
            self.0.borrow_mut().insert(name.into(), bytes.into());
            Ok(())
        }

        fn forget(&self, prefix: &str, is_meant: &dyn Fn(&str) -> bool) -> io::Result<()> {
            let mut items = self.0.borrow_mut();
            items.retain(|name, _| !name.strip_prefix(prefix).is_some_and(is_meant));
            Ok(())
        }
    }

    fn leases_with(org: &TestOrg, seconds: u32) -> Leases {
        let leases = Leases {
            prefix: "test:".into(),
            memory: Box::new(TestMemory::default()),
        };
        let granted = GrantedLease {
            keys: org.keys(1),
            seconds,
        };
        let projects = [org.env_id.project.clone()];
        leases.replace(&projects, &[granted], Moment::now());
        leases
    }

    #[test]
    fn server_cannot_grant_a_lease_past_the_limit() {
        let org = TestOrg::new();
        let lease = leases_with(&org, u32::MAX).get(&org.env_id).unwrap();
        assert_eq!(lease.lasts.as_secs(), u64::from(MAX_LEASE_SECONDS));
    }

    #[test]
    fn lease_that_has_ended_is_dropped_and_one_with_a_longer_name_is_not() {
        let org = TestOrg::new();
        let leases = leases_with(&org, 0);
        let name = leases.lease_name(&org.env_id);
        let longer = format!("{name}-2");
        leases.memory.write(&longer, b"", CHECK_AFTER).unwrap();
        assert!(leases.get(&org.env_id).is_none());
        assert!(leases.memory.read(&name).is_none());
        assert!(leases.memory.read(&longer).is_some());
    }

    #[test]
    fn unlock_without_a_grant_drops_only_the_leases_of_its_own_projects() {
        let org = TestOrg::new();
        let leases = leases_with(&org, 3600);
        leases.replace(&[ProjectId::random()], &[], Moment::now());
        assert!(leases.get(&org.env_id).is_some());
        let own = [org.env_id.project.clone()];
        leases.replace(&own, &[], Moment::now());
        assert!(leases.get(&org.env_id).is_none());
    }

    #[test]
    fn check_is_claimed_once_and_only_when_it_is_due() {
        let org = TestOrg::new();
        let leases = leases_with(&org, 3600);
        let mut lease = leases.get(&org.env_id).unwrap();
        lease.age = CHECK_AFTER / 2;
        assert!(!leases.claim_check(&lease));
        assert!(!leases.awaits_check(&org.env_id.project));
        lease.age = CHECK_AFTER;
        assert!(leases.claim_check(&lease));
        assert!(leases.awaits_check(&org.env_id.project));
        assert!(!leases.claim_check(&lease));
    }
}
