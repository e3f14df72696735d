//! Every value that an environment has had, with the revision that first had it.

use std::collections::BTreeMap;

use capy_core::{
    Name, Precedence, Revision, RevisionId, VerifiedRevision, resolve, with_blank_paths,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::history::History;
use crate::error::{ErrorKind, Result};
use crate::keys::UnlockedOrg;
use crate::secrecy;

/// Stands for a value. It is stored only under the environment's key, since values can be guessed.
pub(super) type Fingerprint = u128;

/// The fingerprint of a value, and that of the password in it. A URL whose host has changed still
/// holds the password that was seen.
pub(super) fn fingerprints(text: &str) -> Vec<Fingerprint> {
    let password = secrecy::password_in(text).map(|password| fingerprint(password.as_bytes()));
    [fingerprint(text)].into_iter().chain(password).collect()
}

fn fingerprint(bytes: impl AsRef<[u8]>) -> Fingerprint {
    let digest = Sha256::digest(bytes);
    Fingerprint::from_be_bytes(std::array::from_fn(|at| digest[at]))
}

/// Each file with its fingerprints. Its extension does not count, and a text is the same as a file
/// that holds it, with or without a line end.
pub(super) fn files(verified: &VerifiedRevision) -> Vec<(Name, Vec<Fingerprint>)> {
    let mut files = Vec::new();
    for (name, value) in verified.variables().values() {
        if let Some(file) = value.as_file() {
            let mut prints = vec![fingerprint(file.expose_bytes())];
            prints.extend(
                file.as_text()
                    .into_iter()
                    .flat_map(|text| fingerprints(text.trim_end())),
            );
            files.push((name.clone(), prints));
        }
    }
    files
}

/// The texts that programs get, so that a template counts as changed when what it refers to has.
pub(super) fn texts(verified: &VerifiedRevision) -> BTreeMap<Name, Zeroizing<String>> {
    let values = verified.variables().values();
    let mut texts = match resolve(&with_blank_paths(values), &|_| None, Precedence::Stored) {
        Ok(resolved) => resolved.values,
        Err(_) => values
            .iter()
            .map(|(name, value)| (name.clone(), value.shown()))
            .collect(),
    };
    texts.retain(|name, _| values[name].as_file().is_none());
    texts
}

/// Reading a history takes a request for each revision, so the result is kept in the home folder.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct SeenValues {
    /// The newest revision that has been read.
    last: Option<RevisionId>,
    first_seen: BTreeMap<Fingerprint, u32>,
}

impl SeenValues {
    /// Reads the history of `head` as far as `last`.
    pub(super) fn read(
        cx: &Context,
        access: &UnlockedOrg,
        head: &Revision,
        last: &Revision,
    ) -> Result<Self> {
        let home = cx.home()?;
        let keys = access.keys_of_head(head)?;
        let id = &head.env_id;
        let cached = home
            .cache(&access.org, id)
            .and_then(|sealed| keys.current().open_cache(&sealed));
        let mut seen: Self = cached
            .and_then(|json| serde_json::from_slice(&json).ok())
            .unwrap_or_default();
        if seen.last == Some(last.id()) {
            return Ok(seen);
        }
        seen.catch_up(cx, &History::up_to(access, head)?, last.seq)?;
        let json = Zeroizing::new(serde_json::to_vec(&seen).expect("a cache is plain data"));
        home.save_cache(&access.org, id, &keys.current().seal_cache(&json));
        Ok(seen)
    }

    /// Adds the revisions up to the number `last_seq` that have not been read yet.
    fn catch_up(&mut self, cx: &Context, history: &History<'_>, last_seq: u32) -> Result<()> {
        let chain = &history.chain;
        let last_read = chain
            .iter()
            .position(|revision| self.last == Some(revision.id()));
        let unread = match last_read {
            Some(index) => &chain[index + 1..],
            // What was read is not on this chain, so it says nothing about it.
            None => {
                *self = Self::default();
                &chain[..]
            }
        };
        let unread = &unread[..unread.partition_point(|revision| revision.seq <= last_seq)];
        // A leaver may have set the revisions aside that show what they read.
        let mut set_aside = history.set_aside()?;
        set_aside.retain(|revision| revision.seq <= last_seq);

        let progress = cx.progress("Comparing", Some(set_aside.len() + unread.len()));
        for revision in set_aside.iter().chain(unread) {
            progress.step();
            match history.open(revision) {
                Ok(Some(verified)) => self.add(&verified),
                Ok(None) => {}
                // The leaver may have pushed a bad revision, and that must not stop the list.
                Err(bad) if bad.kind == ErrorKind::Integrity => {
                    cx.warn(format_args!(
                        "{}; what only it held is not listed",
                        bad.cause
                    ));
                }
                Err(other) => return Err(other),
            }
        }
        if let Some(newest) = unread.last() {
            self.last = Some(newest.id());
        }
        Ok(())
    }

    fn add(&mut self, verified: &VerifiedRevision) {
        let seq = verified.revision().seq;
        let texts = texts(verified);
        let of_texts = texts.values().flat_map(|text| fingerprints(text));
        let of_files = files(verified).into_iter().flat_map(|(_, prints)| prints);
        for value in of_texts.chain(of_files) {
            let first = self.first_seen.entry(value).or_insert(seq);
            *first = seq.min(*first);
        }
    }

    /// Forgets the values that are not `wanted`. The cache in the home folder keeps them.
    pub(super) fn retain(&mut self, wanted: impl Fn(&Fingerprint) -> bool) {
        self.first_seen.retain(|value, _| wanted(value));
    }

    /// The values that any revision up to the number `seq` had.
    pub(super) fn up_to(&self, seq: u32) -> impl Iterator<Item = Fingerprint> {
        self.first_seen
            .iter()
            .filter(move |(_, first)| **first <= seq)
            .map(|(value, _)| *value)
    }
}

#[cfg(test)]
mod tests {
    use capy_core::Note;

    use super::*;
    use crate::engine::sync::samples::{self, seal};

    #[test]
    fn a_url_with_another_host_shares_the_fingerprint_of_its_password() {
        let seen = fingerprints("postgres://app:Xq7vL2pR9zT4@old.example.com/db");
        let moved = fingerprints("postgres://app:Xq7vL2pR9zT4@new.example.com/db");
        let changed = fingerprints("postgres://app:Mk3bW8nC5yH1@old.example.com/db");
        assert!(moved.iter().any(|print| seen.contains(print)));
        assert!(!changed.iter().any(|print| seen.contains(print)));
    }

    #[test]
    fn a_value_counts_from_the_first_revision_that_had_it_under_any_name() {
        let keys = samples::keys();
        let first = seal(&keys, None, "A=early", Note::default());
        let second = seal(&keys, Some(&first), "B=early C=late", Note::default());
        let mut seen = SeenValues::default();
        seen.add(&second);
        seen.add(&first);
        assert_eq!(Vec::from_iter(seen.up_to(1)), [fingerprint("early")]);
        assert_eq!(seen.up_to(2).count(), 2);
    }
}
