//! The steps of one unlock of `key.enc`, which also renews leases and catches up with rotations.

use std::collections::BTreeSet;

use capy_core::EnvId;
use capy_core::wire::{Lease, Reason};
use capy_core::{Keyring, OrgId, ProjectId, RecordId};

use super::device::{Device, open_answer, refuse_retired};
use super::guards;
use super::hand_overs::{self, Followed};
use crate::api::Client;
use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::home::GrantedLease;
use crate::sys::clock::Moment;

/// How often an unlock starts over because `key.enc` was replaced, by this command or another.
const ATTEMPTS: usize = 5;

pub(super) struct Unlocked {
    pub(super) keyring: Keyring,
    /// Differs from that of an earlier unlock if this machine's key, or the generation of any
    /// environment, has changed since. It is `None` until an environment has had a second key.
    pub(super) stamp: Option<String>,
    /// The environments that the server says are guarded.
    pub(super) guarded: BTreeSet<EnvId>,
}

/// Unlocks the keyring in `key.enc`, and takes or renews the leases of `projects`. That is one
/// request, unless a rotation has come since the last unlock.
pub(super) fn saved_keyring(
    cx: &Context,
    client: &Client,
    org: &OrgId,
    projects: &[ProjectId],
) -> Result<Unlocked> {
    let home = cx.home()?;
    let device = Device {
        cx,
        home,
        client,
        org,
    };
    let leases = home.leases(client.address(), org);
    // The server is asked only for leases that this machine can keep.
    let leased_projects = if leases.is_some() { projects } else { &[] };
    let mut has_met_retired = false;
    for _ in 0..ATTEMPTS {
        let key = device.current_key()?;
        let asked = Moment::now();
        let inner_key = device.inner_key()?;
        let reply = device.co_decrypt(&key, leased_projects);
        // If another command has followed a rotation meanwhile, no hand-over is left to report, so
        // the server has answered for the older file as if that were current.
        if device.current_key()?.wrapped != key.wrapped {
            continue;
        }
        match reply {
            Ok(reply) => {
                let keyring = open_answer(org, &key, &inner_key, &reply.inner)?;
                // A rotation on this machine retires the phrase just before it replaces the file. The
                // server then refuses the old file, so a second answer tells that from a lie.
                if let Err(retired) = refuse_retired(home, org, &keyring) {
                    if has_met_retired {
                        return Err(retired);
                    }
                    has_met_retired = true;
                    continue;
                }
                device.save_missing_sum(&key, &reply.inner);
                if let Some(leases) = &leases
                    && !projects.is_empty()
                {
                    leases.replace(projects, &with_keys(&reply.leases, &keyring), asked);
                }
                let stamp = reply
                    .rekeyed
                    .map(|time| format!("{time}:{}", key.fingerprint()));
                return Ok(Unlocked {
                    keyring,
                    stamp,
                    guarded: reply.guarded,
                });
            }
            Err(behind) if behind.reason == Some(Reason::HandOver) => {
                if let Followed::Unsaved(keyring) = hand_overs::follow(&device)? {
                    // A stamp that no unlock has had makes the caller look at every head.
                    let stamp = Some(RecordId::random().to_string());
                    let guarded = guards::listed_by(client, org)?;
                    return Ok(Unlocked {
                        keyring,
                        stamp,
                        guarded,
                    });
                }
            }
            Err(denied) if denied.kind == ErrorKind::Denied => {
                // A rotation that is still running here may have taken its next key into use meanwhile.
                if let Err(failure) = device.finish_rotation(denied)
                    && device.current_key()?.wrapped == key.wrapped
                {
                    return Err(failure);
                }
            }
            Err(other) => return Err(other),
        }
    }
    Err(Error::failed(
        "this machine's key kept changing",
        "run the command again",
    ))
}

/// Pairs each lease that the server granted with its keys. One that the keyring cannot serve is left out.
fn with_keys(leases: &[Lease], keyring: &Keyring) -> Vec<GrantedLease> {
    let mut granted = Vec::new();
    for lease in leases {
        if let Some(keys) = keyring.env_keys(&lease.env_id, lease.generation) {
            granted.push(GrantedLease {
                keys,
                seconds: lease.seconds,
            });
        }
    }
    granted
}
