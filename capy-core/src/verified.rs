//! Revisions whose seal and contents were checked with a key, and the making of new ones.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::workspace::{Section, SectionEntry};
use crate::{
    Blob, EnvKeys, Error, Name, ProjectKey, Result, Revision, RevisionId, Sealed, Snippet,
    StoredKey, Value, Values,
};

/// What a revision says about itself. Only key holders can read it.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Note {
    /// Who says they made it. Any holder of the key can write any address here.
    pub author: String,
    /// When, by the author's clock, in milliseconds since 1970.
    pub time: u64,
    /// Why.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// Whether it removes the environment.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub removed: bool,
    /// The head that the server lost, if this revision mends a restore from backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub abandoned: Option<Abandoned>,
    /// The keys that this revision retires, so that the history before it stays readable.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub previous: Vec<StoredKey>,
}

/// A revision that is no longer on the chain.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Abandoned {
    /// Its place.
    pub seq: u32,
    /// Its id.
    pub id: RevisionId,
}

impl Note {
    pub(crate) fn open(revision: &Revision, key: &ProjectKey) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<u64>,
        }
        let json = revision.open_seal(key)?;
        let malformed = |_| revision.altered("its note is malformed");
        match serde_json::from_slice::<Versioned>(&json).map_err(malformed)?.version {
            None | Some(1) => serde_json::from_slice(&json).map_err(malformed),
            Some(_) => Err(Error::too_new("a revision")),
        }
    }

    fn to_json(&self) -> zeroize::Zeroizing<Vec<u8>> {
        let mut json = zeroize::Zeroizing::new(Vec::with_capacity(8 << 10));
        serde_json::to_writer(&mut *json, self).expect("a note is plain data");
        // Padded, so that a seal's size says little about its message.
        let padded = json.len().next_multiple_of(64);
        json.resize(padded, b' ');
        json
    }
}

/// An environment's variables, each with a snippet that is known to hold its value.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Variables {
    values: Values,
    snippets: BTreeMap<Name, Snippet>,
}

impl Variables {
    /// The plaintext.
    pub fn values(&self) -> &Values {
        &self.values
    }

    /// The ciphertext.
    pub fn snippets(&self) -> &BTreeMap<Name, Snippet> {
        &self.snippets
    }

    /// Sets a variable, or removes it for `None`. An unchanged value keeps its snippet.
    pub fn set(&mut self, key: &ProjectKey, name: &Name, value: Option<&Value>) {
        match value {
            _ if self.values.get(name) == value => {}
            Some(value) => {
                self.snippets.insert(name.clone(), key.encrypt(name, value));
                self.values.insert(name.clone(), value.clone());
            }
            None => {
                self.snippets.remove(name);
                self.values.remove(name);
            }
        }
    }
}

/// A revision that a key holder made, with the contents that it names.
#[derive(Clone, Debug)]
pub struct VerifiedRevision {
    revision: Revision,
    blob: Blob,
    note: Note,
    variables: Variables,
}

impl Revision {
    /// Checks the seal and the blob, and decrypts every snippet.
    pub fn verify(&self, key: &ProjectKey, blob: &Blob) -> Result<VerifiedRevision> {
        let note = Note::open(self, key)?;
        if note.removed != self.removed {
            return Err(self.altered("its note disagrees on whether the environment was removed"));
        }
        if blob.id() != self.blob {
            return Err(self.altered("its contents do not match its header"));
        }
        let mut variables = Variables::default();
        for snippet in blob.snippets() {
            let (name, value) = key.open(snippet)?;
            if variables.snippets.insert(name.clone(), snippet.clone()).is_some() {
                return Err(self.altered(&format!("it has two values for {name}")));
            }
            variables.values.insert(name, value);
        }
        Ok(VerifiedRevision { revision: self.clone(), blob: blob.clone(), note, variables })
    }

    /// Like [`Revision::verify`], for a revision from the past, which an earlier key may have made.
    pub fn verify_as_history(&self, keys: &EnvKeys, blob: &Blob) -> Result<VerifiedRevision> {
        self.verify(keys.named_by(self)?, blob)
    }
}

impl VerifiedRevision {
    /// The header and seal.
    pub fn revision(&self) -> &Revision {
        &self.revision
    }

    /// The snippets.
    pub fn blob(&self) -> &Blob {
        &self.blob
    }

    /// The opened note.
    pub fn note(&self) -> &Note {
        &self.note
    }

    /// The decrypted contents.
    pub fn variables(&self) -> &Variables {
        &self.variables
    }

    /// This revision as `capy.lock` holds it.
    pub fn to_section(&self) -> Section {
        let Variables { values, snippets } = &self.variables;
        let entries = snippets.iter().map(|(name, snippet)| {
            let references = values[name].references().into_iter().map(str::to_owned).collect();
            (name.clone(), SectionEntry { snippet: snippet.clone(), references })
        });
        Section { revision: self.revision.clone(), entries: entries.collect() }
    }
}

impl Section {
    /// Checks with a key what reading the lock could not: the seal, the names and the references.
    pub fn verify(&self, keys: &EnvKeys) -> Result<VerifiedRevision> {
        let verified = self.revision.verify_as_history(keys, &self.blob()?)?;
        if verified.to_section() != *self {
            return Err(self.revision.altered("its names or references do not match its snippets"));
        }
        Ok(verified)
    }
}

/// The next revision of an environment, before it is sealed.
pub struct Draft<'a> {
    /// The server's head, if there is one.
    pub parent: Option<&'a Revision>,
    /// What to say about it.
    pub note: Note,
    /// Its contents, encrypted with the current key.
    pub variables: Variables,
}

impl Draft<'_> {
    /// Seals the revision with the current key.
    pub fn seal(self, keys: &EnvKeys) -> Result<VerifiedRevision> {
        let Self { parent, note, variables } = self;
        let key = keys.current();
        let blob = Blob::new(variables.snippets.values().cloned())?;
        // Counting on from an abandoned head keeps one number from naming two revisions, which
        // the rule for merging locks and the check for rollbacks both rely on.
        let abandoned = note.abandoned.as_ref().map(|head| head.seq);
        let last = parent.map(|parent| parent.seq).max(abandoned).unwrap_or(0);
        let mut revision = Revision {
            project_id: key.id().clone(),
            seq: last.checked_add(1).ok_or_else(|| {
                Error::invalid(
                    "this environment has used up its revision numbers",
                    "move the values to an environment with another name",
                )
            })?,
            parent: parent.map(Revision::id),
            blob: blob.id(),
            seal: Sealed::from_bytes(Vec::new()),
            generation: keys.generation(),
            key_check: keys.key_check().clone(),
            removed: note.removed,
        };
        revision.seal = key.cipher().seal(&note.to_json(), revision.header().as_bytes());
        Ok(VerifiedRevision { revision, blob, note, variables })
    }
}
