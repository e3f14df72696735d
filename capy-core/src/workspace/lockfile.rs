//! `capy.lock`: each environment's revision and snippets, checked as far as it can be without a key.

use std::collections::BTreeMap;
use std::fmt;

use super::reading::{self, OnDamage};
use crate::gather::gather;
use crate::text::{Encoding, MERGE_MARKERS, is_merge_marker};
use crate::{Blob, EnvName, Error, Name, OrgId, ProjectId, Result, Revision, Snippet};

/// The lockfile's name, in its project's folder.
pub const LOCKFILE: &str = "capy.lock";
/// The most bytes in a lockfile.
pub const MAX_LOCKFILE_BYTES: usize = 128 << 20;
const FIRST_VERSION: i64 = 1;
/// Only a lockfile with a guarded section has this version, which makes an earlier release say to upgrade.
pub(super) const GUARDS_VERSION: i64 = 2;
/// Only a lockfile with a file has this version, for the same reason.
pub(super) const FILES_VERSION: i64 = 3;
/// How many lines from a section's title [`Lockfile::glimpse_seq`] looks for its `seq`.
const HEADER_LINES: usize = 8;

pub(super) const HELP: &str = "keep a copy of it, and then restore it with `git checkout HEAD -- capy.lock`, or move it aside and run `cargo capy sync`";

/// The whole file.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Lockfile {
    /// The org that it belongs to.
    pub org: OrgId,
    /// The project that it belongs to.
    pub project: ProjectId,
    /// One section for each environment, removed ones too.
    pub sections: BTreeMap<EnvName, Section>,
}

/// One environment at one revision. Its snippets match the header's blob id.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Section {
    pub(crate) revision: Revision,
    pub(crate) entries: BTreeMap<Name, SectionEntry>,
}

/// One variable in a lockfile.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct SectionEntry {
    /// Its encrypted value.
    pub snippet: Snippet,
    /// The names that its template refers to.
    pub references: Vec<String>,
}

impl Lockfile {
    /// What to tell someone whose lockfile is damaged.
    pub const REPAIR: &str = HELP;

    /// Reads a lockfile, and refuses one that was edited or has merge markers.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = Encoding::decode_public(bytes).map_err(|error| error.with_help(HELP))?;
        if let Some(line) = first_marker(&text) {
            let cause = "this is the marker of an unresolved merge";
            return Err(
                Error::invalid(cause, "run `cargo capy sync`, which settles it").at_line(line),
            );
        }
        let (mut lockfile, sections) = reading::read(&text, OnDamage::Stop)?;
        for (env, section) in sections {
            lockfile.sections.insert(env, section.checked?);
        }
        Ok(lockfile)
    }

    /// An environment's revision number in a lockfile as Capy writes it. It checks nothing, and is
    /// for a reader that has no time to parse the file.
    pub fn glimpse_seq(text: &str, env: &EnvName) -> Option<u32> {
        let (_, section) = text.split_once(&format!("\n[environments.{env}]"))?;
        section
            .lines()
            .take(HEADER_LINES)
            .find_map(|line| line.strip_prefix("seq = ")?.parse().ok())
    }

    /// Whether a lockfile that Capy wrote starts with the first version, which has no guards.
    pub fn glimpse_first_version(start: &str) -> bool {
        start.lines().nth(1) == Some("version = 1")
    }

    /// The sections of the environments that have not been removed.
    pub fn live_sections(&self) -> impl Iterator<Item = (&EnvName, &Section)> {
        self.sections
            .iter()
            .filter(|(_, section)| !section.revision.removed)
    }

    /// Takes the sections of the environments that have not been removed.
    pub fn into_live_sections(self) -> BTreeMap<EnvName, Section> {
        let sections = self.sections.into_iter();
        gather(sections.filter(|(_, section)| !section.revision.removed))
    }

    /// Refuses a lockfile that was made for another project than the manifest names.
    pub fn check_belongs_to(&self, settings: &super::Settings) -> Result<()> {
        if self.org == settings.org && self.project == settings.project {
            return Ok(());
        }
        Err(Error::invalid(
            "this lock is for another org or project than Cargo.toml names",
            HELP,
        ))
    }
}

/// The line of the first merge marker, counted from 1.
pub(super) fn first_marker(text: &str) -> Option<usize> {
    // Going through a large file line by line takes far longer than these searches.
    if !MERGE_MARKERS.iter().any(|marker| text.contains(marker)) {
        return None;
    }
    text.lines()
        .position(is_merge_marker)
        .map(|index| index + 1)
}

impl Section {
    /// The header and seal.
    pub fn revision(&self) -> &Revision {
        &self.revision
    }

    /// The variables.
    pub fn entries(&self) -> &BTreeMap<Name, SectionEntry> {
        &self.entries
    }

    /// The oldest version of a lockfile that can hold this section.
    pub(super) fn lowest_version(&self) -> i64 {
        if self.has_files() {
            FILES_VERSION
        } else if self.revision.guarded {
            GUARDS_VERSION
        } else {
            FIRST_VERSION
        }
    }

    /// The snippets as the server stores them.
    pub fn blob(&self) -> Result<Blob> {
        Blob::new(self.entries.values().map(|entry| entry.snippet.clone()))
    }
}

// Every piece is a checked id, name or base64, so none needs TOML's escapes.
impl fmt::Display for Lockfile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "# Written by `cargo capy`. Commit this file, and do not edit it."
        )?;
        let versions = self.sections.values().map(Section::lowest_version);
        writeln!(f, "version = {}", versions.max().unwrap_or(FIRST_VERSION))?;
        writeln!(f, "org = \"{}\"", self.org)?;
        writeln!(f, "project = \"{}\"", self.project)?;
        for (env, section) in &self.sections {
            write_header(f, env, &section.revision)?;
            if !section.revision.removed {
                write_entries(f, env, &section.entries)?;
            }
        }
        Ok(())
    }
}

fn write_header(f: &mut fmt::Formatter<'_>, env: &EnvName, revision: &Revision) -> fmt::Result {
    let parent = revision
        .parent
        .as_ref()
        .map_or("", |parent| parent.as_str());
    writeln!(f, "\n[environments.{env}]")?;
    writeln!(f, "generation = {}", revision.generation)?;
    writeln!(f, "key-check = \"{}\"", revision.key_check)?;
    writeln!(f, "seq = {}", revision.seq)?;
    writeln!(f, "parent = \"{parent}\"")?;
    writeln!(f, "blob = \"{}\"", revision.blob)?;
    writeln!(f, "seal = \"{}\"", revision.seal)?;
    if revision.removed {
        writeln!(f, "removed = true")?;
    }
    if revision.guarded {
        writeln!(f, "guarded = true")?;
    }
    Ok(())
}

fn write_entries(
    f: &mut fmt::Formatter<'_>,
    env: &EnvName,
    entries: &BTreeMap<Name, SectionEntry>,
) -> fmt::Result {
    writeln!(f, "\n[environments.{env}.secrets]")?;
    for (name, entry) in entries {
        writeln!(f, "{} = \"{}\"", Key(name), entry.snippet)?;
    }
    if entries.values().any(|entry| !entry.references.is_empty()) {
        writeln!(f, "\n[environments.{env}.references]")?;
    }
    for (name, entry) in entries {
        if !entry.references.is_empty() {
            let references = entry.references.join("\", \"");
            writeln!(f, "{} = [\"{references}\"]", Key(name))?;
        }
    }
    Ok(())
}

/// A name as a TOML key. One with a dot is quoted, since TOML would read it as a path.
struct Key<'a>(&'a Name);

impl fmt::Display for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.as_str().contains('.') {
            write!(f, "\"{}\"", self.0)
        } else {
            self.0.fmt(f)
        }
    }
}
