//! `export --format github`: masks the values in a job's log, and hands them to its later steps.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use capy_core::Values;

use super::is_stdout;
use crate::error::{Error, Result};
use crate::ui::shell;
use crate::workspace::Readable;
use crate::{formats, secrecy, text};

/// A value shorter than this also occurs as a word or a number in any log.
const SHORT_BYTES: usize = 6;

/// The file that `GITHUB_ENV` names, open for appending.
pub(super) struct EnvFile {
    path: PathBuf,
    file: File,
}

impl EnvFile {
    /// `output` is the file of `--output`, which this format refuses.
    pub(super) fn open(output: Option<&Path>) -> Result<Self> {
        let path = PathBuf::from(std::env::var_os("GITHUB_ENV").unwrap_or_default());
        if path.as_os_str().is_empty() || output.is_some() {
            return Err(misused(
                "--format github writes to the file that GITHUB_ENV names",
            ));
        }
        let file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(|error| Error::io("write", &path, &error))?;
        // If the masks went into this file, GitHub's runner would mask nothing. It would then
        // complain of the file, and quote the first mask with its secret.
        if is_stdout(&path) {
            return Err(misused(
                "the masks on stdout must reach the log, and not GITHUB_ENV",
            ));
        }
        Ok(Self { path, file })
    }

    /// Appends `text`, which is `values` in the file's format.
    pub(super) fn deliver(
        mut self,
        text: &str,
        values: &Values,
        readable: &Readable,
    ) -> Result<()> {
        // If the masks cannot be printed, the values must not reach later steps. So they come first.
        print_masks(values, readable)?;
        self.file
            .write_all(text.as_bytes())
            .map_err(|error| Error::io("write", &self.path, &error))?;
        let count = text::counted(values.len(), "value");
        shell::status("Exported", format_args!("{count} to the job's later steps"));
        Ok(())
    }
}

fn misused(cause: &str) -> Error {
    Error::usage(
        cause,
        "run it in a GitHub Actions step, with no redirection and no --output",
    )
}

/// Has the runner mask each value that is not public, and the secrets inside it.
fn print_masks(values: &Values, readable: &Readable) -> Result<()> {
    let mut secrets = Vec::new();
    let mut parts = Vec::new();
    let mut short_names = Vec::new();
    for (name, value) in values {
        if readable.shows(name, value) {
            continue;
        }
        let Some(text) = value.text() else {
            continue;
        };
        parts.extend(secrecy::parts_of(text));
        // GitHub drops a job's output that holds a masked text, which would break a job that has
        // been passing such a value on.
        if readable.tolerates(name) {
            continue;
        }
        secrets.push(text);
        if (1..SHORT_BYTES).contains(&text.trim().len()) {
            short_names.push(name);
        }
    }
    if !short_names.is_empty() {
        let short = text::list(short_names);
        shell::note(format_args!(
            "masking a value as short as that of {short} blots out other text in the log; list it as `public` if it is no secret"
        ));
    }

    let masked = secrets
        .into_iter()
        .chain(parts.iter().map(|part| part.as_str()));
    shell::try_raw(formats::github_masks(masked).as_bytes())
        .map_err(|error| Error::io("write to", Path::new("standard output"), &error))
}
