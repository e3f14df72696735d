//! Lays a new working copy out as the project's tracked template is.

use capy_core::dotenv::{Entries, Outline};
use capy_core::text::read_file;
use capy_core::{EnvName, MAX_FILE_BYTES};
use zeroize::Zeroizing;

use super::file_names::template_subject;
use super::{DotenvFile, FileKind, Project, Rewrite, env_stem};
use crate::error::{Error, Result};
use crate::report::Notice;
use crate::sys::files;
use crate::{git, text};

/// A working copy's next contents, and what to say once they are in place.
#[derive(Default)]
pub(crate) struct StagedCopy {
    /// `None` if the file stays as it is.
    pub(crate) rewrite: Option<Rewrite>,
    pub(crate) notice: Option<Notice>,
}

impl Project {
    /// Prepares `copy` with exactly these entries. One that has anything in it keeps its own layout.
    pub(crate) fn stage_copy(
        &self,
        env: &EnvName,
        copy: &DotenvFile,
        entries: &Entries,
    ) -> Result<StagedCopy> {
        let mut notice = None;
        if copy.bytes().trim_ascii().is_empty() && !entries.is_empty() {
            match self.lay_out(env, copy, entries) {
                Ok(Some((bytes, notice))) => {
                    let rewrite = Some(Rewrite::new(copy.path(), bytes)?);
                    return Ok(StagedCopy { rewrite, notice });
                }
                Ok(None) => {}
                // A layout is a convenience, so a faulty template must not keep anybody from their values.
                Err(fault) => {
                    notice = Some(Notice::Note(format!(
                        "{} is a plain list, since the template cannot be used: {}",
                        copy.name, fault.cause
                    )));
                }
            }
        }
        let rewrite = copy.stage(entries)?;
        Ok(StagedCopy { rewrite, notice })
    }

    /// The new file, and a note of the names that only the template has. Gives `None` without a template.
    fn lay_out(
        &self,
        env: &EnvName,
        copy: &DotenvFile,
        entries: &Entries,
    ) -> Result<Option<LaidOut>> {
        let Some(file) = self.tracked_template(env, copy)? else {
            return Ok(None);
        };
        let path = self.dir().join(&file);
        let shown = self.shown(&file);
        // A commit could otherwise have the comments of any file on this machine copied.
        if path.is_symlink() {
            return Err(Error::failed(format!("{shown} is a link"), ""));
        }
        let in_file = |error: capy_core::Error| error.in_file(&shown);
        let Some(template) = read_file(&path, MAX_FILE_BYTES).map_err(in_file)? else {
            return Ok(None);
        };
        let outline = Outline::parse(&template).map_err(in_file)?;
        let bytes = outline.fill(entries).map_err(in_file)?;

        let lacking = outline.lacking_in(entries);
        if lacking.is_empty() {
            return Ok(Some((bytes, None)));
        }
        let note = format!(
            "{shown} has names that {} lacks, and {} has them as comments: {}",
            self.env_label(env),
            copy.name,
            text::list(lacking)
        );
        Ok(Some((bytes, Some(Notice::Note(note)))))
    }

    /// The name of the best template in the project's folder: one for `env`, or else one for all.
    fn tracked_template(&self, env: &EnvName, copy: &DotenvFile) -> Result<Option<String>> {
        let copys_name = copy.path().file_name().and_then(|name| name.to_str());
        let copys_stem = copys_name.and_then(env_stem);
        let mut ranked = Vec::new();
        for name in files::entries(self.dir()) {
            let is_template = FileKind::of(&name) == Some(FileKind::Template)
                || self.settings.templates.contains(&name);
            let Some((subject, rank)) = template_subject(&name).filter(|_| is_template) else {
                continue;
            };
            let is_for_all = subject.is_empty();
            if is_for_all || subject == env.as_str() || Some(subject.as_str()) == copys_stem {
                ranked.push((is_for_all, rank, name));
            }
        }
        ranked.sort();

        let names = Vec::from_iter(ranked.into_iter().map(|(_, _, name)| name));
        let tracked = git::tracked(self.dir(), &names)?;
        Ok(names.into_iter().find(|name| tracked.contains(name)))
    }
}

type LaidOut = (Zeroizing<Vec<u8>>, Option<Notice>);
