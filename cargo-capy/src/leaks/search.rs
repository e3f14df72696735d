//! Looks through files and git's objects for secrets, and for `.env` files in plaintext.

use std::cell::LazyCell;
use std::io::{self, Read};
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use capy_core::text::Encoding;
use capy_core::{MAX_FILE_BYTES, Name};
use ignore::{DirEntry, WalkBuilder, WalkState};
use serde::Serialize;

use super::mask::Masker;
use super::spellings::Form;
use super::{DotenvRule, Needles, objects};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::git;

const CHUNK_BYTES: u64 = 256 << 10;

/// Where something was found. It never holds the value.
#[derive(Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub(crate) struct Finding {
    pub(crate) commit: Option<String>,
    /// Empty for a commit's own message.
    pub(crate) path: String,
    pub(crate) line: usize,
    /// The variable whose value it is. `None` stands for a `.env` file in plaintext.
    pub(crate) name: Option<Name>,
    /// Whether it is only a secret from inside the value.
    pub(crate) part: bool,
    /// Whether it is a value that the variable no longer has.
    pub(crate) earlier: bool,
    pub(crate) form: Form,
    /// The [`Owner::id`] of the text that was found.
    #[serde(skip)]
    pub(crate) id: Option<usize>,
}

/// Puts findings in order. Of several for one line and name it keeps the one that says most: a whole
/// value before a part, and a present value before an earlier one.
pub(crate) fn one_for_each_line(found: &mut Vec<Finding>) {
    found.sort();
    found.dedup_by(|a, b| {
        (&a.commit, &a.path, a.line, &a.name) == (&b.commit, &b.path, b.line, &b.name)
    });
}

/// Whose value a needle is.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Owner {
    pub(crate) name: Name,
    pub(crate) is_part: bool,
    pub(crate) is_earlier: bool,
    /// The text's place in the caller's list.
    pub(crate) id: usize,
}

impl std::fmt::Display for Owner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

pub(crate) struct Search<'a> {
    pub(crate) cx: &'a Context,
    pub(crate) needles: Needles<Owner>,
    /// For a `.env` file that must not hold a secret in plaintext, what it may show.
    pub(crate) rule_for: &'a (dyn Fn(&Path) -> Option<DotenvRule> + Sync),
    pub(crate) is_exempt: &'a (dyn Fn(&Path) -> bool + Sync),
    /// The repository's root, or the workspace's if there is none.
    pub(crate) top: &'a Path,
}

/// Whether any of the lines in a range is to be judged.
type Judged<'a> = &'a dyn Fn(RangeInclusive<usize>) -> bool;

/// A finding within one file.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
struct Hit<'a> {
    line: usize,
    /// `None` stands for a `.env` file in plaintext.
    owner: Option<&'a Owner>,
    form: Form,
}

/// What the threads of a walk have found so far.
#[derive(Default)]
struct Walked {
    findings: Vec<Finding>,
    /// For each file that could not be read, the reason.
    unread: Vec<String>,
}

/// Whether an input may have more after the chunk that was just read.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Chunk {
    Full,
    Last,
}

fn append_chunk(input: &mut dyn Read, buffer: &mut Vec<u8>) -> io::Result<Chunk> {
    let length = input.take(CHUNK_BYTES).read_to_end(buffer)? as u64;
    Ok(if length < CHUNK_BYTES {
        Chunk::Last
    } else {
        Chunk::Full
    })
}

fn count_line_ends(bytes: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', bytes).count()
}

impl Search<'_> {
    /// Searches one file, or with an empty `path` a commit or a tag. `buffer` is only lent, so that
    /// one allocation serves many files.
    fn contents(
        &self,
        path: &str,
        input: &mut dyn Read,
        buffer: &mut Vec<u8>,
        is_judged: Judged<'_>,
    ) -> io::Result<Vec<Finding>> {
        let is_file = !path.is_empty();
        let absolute = self.top.join(path);
        if is_file && (self.is_exempt)(&absolute) {
            return Ok(Vec::new());
        }
        let rule = if is_file {
            (self.rule_for)(&absolute)
        } else {
            None
        };
        buffer.clear();
        let first_chunk = append_chunk(input, buffer)?;
        let is_utf16 = matches!(buffer[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
        let mut hits = Vec::new();
        // Parsing a `.env` file and decoding UTF-16 both take the whole text.
        if is_utf16 || rule.is_some() {
            input.take(MAX_FILE_BYTES as u64).read_to_end(buffer)?;
            if let Some(rule) = &rule {
                let mut lines = rule.exposed_lines(buffer).into_iter();
                if let Some(line) = lines.find(|line| is_judged(*line..=*line)) {
                    hits.push(Hit {
                        line,
                        owner: None,
                        form: Form::Plain,
                    });
                }
            }
            if let Ok((_, text)) = Encoding::decode(buffer) {
                *buffer = text.as_bytes().to_vec();
            }
        }
        hits.extend(self.values_in(input, buffer, first_chunk, is_judged)?);
        hits.sort();
        hits.dedup_by(|a, b| a.line == b.line && a.owner == b.owner);
        let finding = |hit: Hit<'_>| Finding {
            commit: None,
            // The path is masked, since a file's name can hold the value too.
            path: Masker::apply(&self.needles, path),
            line: hit.line,
            name: hit.owner.map(|owner| owner.name.clone()),
            part: hit.owner.is_some_and(|owner| owner.is_part),
            earlier: hit.owner.is_some_and(|owner| owner.is_earlier),
            form: hit.form,
            id: hit.owner.map(|owner| owner.id),
        };
        Ok(hits.into_iter().map(finding).collect())
    }

    /// Searches what `buffer` holds already, and then the rest of `input`, a chunk at a time.
    fn values_in(
        &self,
        input: &mut dyn Read,
        buffer: &mut Vec<u8>,
        mut chunk: Chunk,
        is_judged: Judged<'_>,
    ) -> io::Result<Vec<Hit<'_>>> {
        let mut hits = Vec::new();
        let mut line = 1;
        loop {
            let found = self.needles.find(buffer);
            // An end that may be the start of a value is searched again, with the next chunk.
            let certain = match chunk {
                Chunk::Last => buffer.len(),
                Chunk::Full => found.open_from,
            };
            let mut counted_to = 0;
            for (range, needle) in found
                .whole
                .iter()
                .filter(|(range, _)| range.start < certain)
            {
                line += count_line_ends(&buffer[counted_to..range.start]);
                counted_to = range.start;
                let last_line = line + count_line_ends(&buffer[range.clone()]);
                if is_judged(line..=last_line) {
                    hits.push(Hit {
                        line,
                        owner: Some(&needle.owner),
                        form: needle.form,
                    });
                }
            }
            if chunk == Chunk::Last {
                return Ok(hits);
            }
            line += count_line_ends(&buffer[counted_to..certain]);
            buffer.drain(..certain);
            chunk = append_chunk(input, buffer)?;
        }
    }

    /// Every file that git would commit, or every file below `paths`.
    pub(crate) fn tree(&self, paths: &[PathBuf]) -> Result<Vec<Finding>> {
        let walk = self.walk(paths)?;
        let walked = Mutex::new(Walked::default());
        let progress = self.cx.progress("Scanning", None);
        walk.build_parallel().run(|| {
            let walked = &walked;
            let progress = &progress;
            let mut buffer = Vec::with_capacity(2 * CHUNK_BYTES as usize);
            Box::new(move |entry| {
                let searched = match entry {
                    Ok(entry) => self.entry(&entry, &mut buffer),
                    Err(error) => Err(error.to_string()),
                };
                progress.step();
                let mut walked = walked.lock().unwrap_or_else(PoisonError::into_inner);
                match searched {
                    Ok(findings) => walked.findings.extend(findings),
                    Err(cause) => walked.unread.push(Masker::apply(&self.needles, &cause)),
                }
                WalkState::Continue
            })
        });
        let walked = walked.into_inner().unwrap_or_else(PoisonError::into_inner);
        if !walked.unread.is_empty() {
            let failure = Error::failed(
                "some files cannot be scanned",
                "check that they exist and are readable, or have git ignore them",
            );
            return Err(failure.listing(walked.unread));
        }
        Ok(walked.findings)
    }

    fn walk(&self, paths: &[PathBuf]) -> Result<WalkBuilder> {
        let mut walk = WalkBuilder::new(paths.first().map_or(self.top, PathBuf::as_path));
        for path in paths.iter().skip(1) {
            walk.add(path);
        }
        if paths.is_empty() {
            // Ignoring a file does not stop git from committing it once it is tracked.
            for file in tracked_though_ignored(self.top)? {
                walk.add(file);
            }
        }
        // A `.gitignore` counts even where there is no repository, but never from above `top`.
        let is_repository = git::repository_root(self.top).is_some();
        walk.standard_filters(paths.is_empty())
            .hidden(false)
            .ignore(false)
            .parents(false)
            .require_git(is_repository)
            .filter_entry(|entry| entry.file_name() != ".git" && entry.file_name() != ".jj");
        Ok(walk)
    }

    /// Searches one entry of a walk. The error says why it cannot be read, and is not yet masked.
    fn entry(
        &self,
        entry: &DirEntry,
        buffer: &mut Vec<u8>,
    ) -> std::result::Result<Vec<Finding>, String> {
        let path = entry.path();
        // What the user names is read even if it is a pipe.
        let is_named = entry.depth() == 0;
        let is_searched = entry
            .file_type()
            .is_some_and(|kind| kind.is_file() || (is_named && !path.is_dir()));
        if !is_searched {
            return Ok(Vec::new());
        }
        let shown = path
            .strip_prefix(self.top)
            .unwrap_or(path)
            .to_string_lossy()
            .replace(std::path::MAIN_SEPARATOR, "/");
        std::fs::File::open(path)
            .and_then(|mut file| self.contents(&shown, &mut file, buffer, &|_| true))
            .map_err(|error| format!("{shown}: {error}"))
    }

    /// The lines that the next commit adds.
    pub(crate) fn staged(&self) -> Result<Vec<Finding>> {
        self.objects(&objects::staged(self.top)?, |_| None)
    }

    pub(crate) fn history(&self) -> Result<Vec<Finding>> {
        self.objects(&objects::reachable(self.top)?, |id| {
            Some(objects::first_commit(self.top, id))
        })
    }

    fn objects(
        &self,
        list: &[objects::Object],
        commit_of: impl Fn(&str) -> Option<String>,
    ) -> Result<Vec<Finding>> {
        let mut found = Vec::new();
        let mut buffer = Vec::new();
        let progress = self.cx.progress("Scanning", None);
        objects::read_each(self.top, list, |object, input| {
            // git is asked for the added lines only once something is found. If it cannot say, every line counts.
            let added = LazyCell::new(|| object.added_lines(self.top));
            let is_judged = |lines: RangeInclusive<usize>| {
                let overlaps = |range: &Range<usize>| {
                    range.start <= *lines.end() && *lines.start() < range.end
                };
                added
                    .as_ref()
                    .is_none_or(|added| added.iter().any(overlaps))
            };
            let findings = self.contents(&object.path, input, &mut buffer, &is_judged)?;
            if !findings.is_empty() {
                let commit = commit_of(&object.id);
                for mut finding in findings {
                    finding.commit = commit.clone();
                    found.push(finding);
                }
            }
            progress.step();
            Ok(())
        })?;
        Ok(found)
    }
}

fn tracked_though_ignored(top: &Path) -> Result<Vec<PathBuf>> {
    let arguments = [
        "ls-files",
        "-z",
        "--cached",
        "--ignored",
        "--exclude-standard",
    ];
    let listed = git::list(top, &arguments)?;
    let listed = String::from_utf8_lossy(&listed);
    let files = listed.split_terminator('\0').map(|file| top.join(file));
    Ok(files.filter(|file| file.is_file()).collect())
}
