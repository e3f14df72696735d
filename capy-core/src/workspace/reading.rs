//! Reads the text of a lockfile, a piece at a time.

use std::collections::BTreeMap;

use super::lockfile::{FILES_VERSION, GUARDS_VERSION, HELP};
use super::pieces::{Piece, Pieces};
use super::toml::{Node, Toml, children_of};
use super::{Lockfile, Section, SectionEntry};
use crate::name::is_name;
use crate::{EnvId, EnvName, Error, ErrorKind, Name, Result, Revision, Snippet};

/// What a fault in a section's secrets does.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum OnDamage {
    Stop,
    /// It is left for the caller to judge, since a merge may discard that section.
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    Keep,
}

/// A section whose header parses, and whose secrets may not.
pub(super) struct Candidate {
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    pub(super) seq: u32,
    pub(super) checked: Result<Section>,
}

/// What the pieces so far have had of one section.
struct Partial {
    revision: Revision,
    /// An error with the line of the section's title.
    edited: Error,
    entries: Result<BTreeMap<Name, SectionEntry>>,
}

struct Reader {
    lockfile: Lockfile,
    version: i64,
    sections: BTreeMap<EnvName, Partial>,
    on_damage: OnDamage,
}

/// Gives the lockfile with no sections yet, and a candidate for each section.
pub(super) fn read(
    text: &str,
    on_damage: OnDamage,
) -> Result<(Lockfile, BTreeMap<EnvName, Candidate>)> {
    let mut pieces = Pieces::of(text);
    let first = pieces.take()?;
    let toml = Toml::parse(&first.to_toml(), HELP)?;
    let mut reader = Reader::start(toml.root(), on_damage)?;
    reader.add(toml.root(), &first)?;
    while !pieces.is_done() {
        let piece = pieces.take()?;
        reader
            .add_later(&piece)
            .map_err(|error| piece.locate(error))?;
    }

    let mut candidates = BTreeMap::new();
    for (env, partial) in reader.sections {
        let seq = partial.revision.seq;
        let checked = partial.finish();
        candidates.insert(env, Candidate { seq, checked });
    }
    Ok((reader.lockfile, candidates))
}

impl Reader {
    fn start(root: Node<'_>, on_damage: OnDamage) -> Result<Self> {
        root.required("version")?;
        let version = root.known_version("this lock", FILES_VERSION)?;
        root.only(&["version", "org", "project", "environments"])?;
        let lockfile = Lockfile {
            org: root.required("org")?.parse()?,
            project: root.required("project")?.parse()?,
            sections: BTreeMap::new(),
        };
        Ok(Self {
            lockfile,
            version,
            sections: BTreeMap::new(),
            on_damage,
        })
    }

    fn add_later(&mut self, piece: &Piece<'_>) -> Result<()> {
        let toml = Toml::parse(&piece.to_toml(), HELP)?;
        toml.root().only(&["environments"])?;
        self.add(toml.root(), piece)
    }

    fn add(&mut self, root: Node<'_>, piece: &Piece<'_>) -> Result<()> {
        for node in children_of(root.get("environments"))? {
            let env: EnvName = node.parse_key()?;
            let mut section = match self.sections.remove(&env) {
                Some(begun) => {
                    node.only(&["secrets", "references"])?;
                    begun
                }
                None => self.begin(node, &env, piece)?,
            };
            if let Ok(entries) = &mut section.entries {
                match add_entries(node, &section.revision.env_id, entries) {
                    Ok(()) => {}
                    Err(error) if self.on_damage == OnDamage::Stop => return Err(error),
                    Err(error) => section.entries = Err(piece.locate(error)),
                }
            }
            self.sections.insert(env, section);
        }
        Ok(())
    }

    fn begin(&self, node: Node<'_>, env: &EnvName, piece: &Piece<'_>) -> Result<Partial> {
        let id = EnvId {
            project: self.lockfile.project.clone(),
            env: env.clone(),
        };
        let revision = parse_revision(node, id)?;
        if revision.guarded && self.version < GUARDS_VERSION {
            return Err(node.error("this section is guarded, which takes `version = 2`"));
        }
        let cause = format!(
            "the secrets of {env} were edited: they do not match the blob id in its header"
        );
        Ok(Partial {
            revision,
            edited: piece.locate(node.place(Error::integrity(cause, HELP))),
            entries: Ok(BTreeMap::new()),
        })
    }
}

impl Partial {
    fn finish(self) -> Result<Section> {
        let section = Section {
            revision: self.revision,
            entries: self.entries?,
        };
        // This catches a snippet that was added, dropped or put back from an older revision. Whoever
        // changes the blob id to match is caught by the seal, which only a key holder can check.
        let blob = section.blob().map_err(|error| error.with_help(HELP))?;
        if blob.id() != section.revision.blob {
            return Err(self.edited);
        }
        Ok(section)
    }
}

fn parse_revision(node: Node<'_>, env_id: EnvId) -> Result<Revision> {
    node.only(&[
        "generation",
        "key-check",
        "seq",
        "parent",
        "blob",
        "seal",
        "removed",
        "guarded",
        "secrets",
        "references",
    ])?;
    let seq = node.required("seq")?;
    let parent = node.required("parent")?;
    let generation = node.required("generation")?;
    Ok(Revision {
        env_id,
        seq: u32::try_from(seq.integer()?).map_err(|_| seq.error("`seq` is out of range"))?,
        parent: if parent.text()?.is_empty() {
            None
        } else {
            Some(parent.parse()?)
        },
        blob: node.required("blob")?.parse()?,
        seal: node.required("seal")?.parse()?,
        generation: generation
            .integer()?
            .try_into()
            .map_err(|error| generation.place(error))?,
        key_check: node.required("key-check")?.parse()?,
        removed: node.flag("removed")?,
        guarded: node.flag("guarded")?,
    })
}

/// Reads the snippet of `name`, and refuses one whose resource id shows that it was moved here.
fn parse_snippet(secret: Node<'_>, name: &Name, env_id: &EnvId) -> Result<Snippet> {
    let env = &env_id.env;
    let snippet = match secret.text()?.parse::<Snippet>() {
        Ok(snippet) => snippet,
        Err(error) if error.kind() == ErrorKind::TooNew => return Err(secret.place(error)),
        Err(_) => {
            let cause =
                format!("{name} in {env} has a damaged snippet: it was cut short or edited");
            return Err(secret.error(cause));
        }
    };
    if !snippet.fits(env_id, name) {
        let cause = format!(
            "{name} in {env} has the wrong resource id: its snippet was made for another name or environment"
        );
        return Err(secret.place(Error::integrity(cause, HELP)));
    }
    Ok(snippet)
}

fn add_entries(
    node: Node<'_>,
    env_id: &EnvId,
    entries: &mut BTreeMap<Name, SectionEntry>,
) -> Result<()> {
    for secret in children_of(node.get("secrets"))? {
        let name: Name = secret.parse_key()?;
        let entry = SectionEntry {
            snippet: parse_snippet(secret, &name, env_id)?,
            references: Vec::new(),
        };
        if entries.insert(name, entry).is_some() {
            return Err(secret.error("this name stands twice in its section"));
        }
    }
    for list in children_of(node.get("references"))? {
        let names = list.texts()?;
        match entries.get_mut(list.key) {
            Some(entry)
                if entry.references.is_empty() && names.iter().all(|name| is_name(name)) =>
            {
                entry.references = names.into_iter().map(str::to_owned).collect();
                entry.references.sort_unstable();
            }
            _ => {
                return Err(list.error("these references are not those of a secret in this lock"));
            }
        }
    }
    Ok(())
}
