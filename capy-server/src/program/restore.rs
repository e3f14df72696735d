//! `restore`: replaces the database with a backup, after listing who and what regains access.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use super::options::StorageOpts;
use super::{NEEDS_DECISION, Outcome, say};
use crate::model::clock::format_time;
use crate::model::error::{Error, at_path};
use crate::model::text::blank_control;
use crate::store::data_dir::{DATABASE, open_private};
use crate::store::{AccessKind, AccessRecord, Database, Need, Store};

/// How every SQLite file starts.
const SQLITE_HEADER: [u8; 16] = *b"SQLite format 3\0";

/// What a restore replaces.
#[derive(Clone, Copy, PartialEq)]
enum Replaced {
    EmptyDatabase,
    Data,
}

/// Opens a copy of the backup, since opening migrates, and the backup must stay as it is.
async fn open_backup(file: &Path, scratch: &Path) -> Outcome<Store> {
    let not_a_backup = || {
        format!(
            "{} is not a whole backup; give a file that `capy-server backup` wrote",
            file.display()
        )
    };
    let mut source = File::open(file).map_err(at_path(file))?;
    let mut header = [0; SQLITE_HEADER.len()];
    if source.read_exact(&mut header).is_err() || header != SQLITE_HEADER {
        return Err(not_a_backup().into());
    }
    let path = scratch.join(DATABASE);
    io::copy(&mut header.chain(source), &mut open_private(&path)?).map_err(at_path(&path))?;
    let store = Store::open(&Database::Sqlite(path))
        .await
        .map_err(|error| format!("{}: {}", file.display(), Error::from(error)))?;
    let is_sound = store.is_sound().await.unwrap_or(false);
    // Every database that a server has used names a wrap key.
    if !is_sound || store.wrap_key_ids().await?.is_empty() {
        return Err(not_a_backup().into());
    }
    Ok(store)
}

pub(super) async fn run(storage: &StorageOpts, file: &Path, yes: bool) -> Outcome<ExitCode> {
    let scratch = tempfile::tempdir()?;
    capy_files::make_dir_private(scratch.path())?;
    let backup = open_backup(file, scratch.path()).await?;
    let wrap_key_file = storage.wrap_key_file()?;
    let keys = wrap_key_file.read(&backup.wrap_key_ids().await?).await?;
    let target = storage.store(Need::Writes).await.map_err(|error| {
        format!("{error}; to restore over a damaged SQLite database, move capy.db* aside first")
    })?;
    let replaced = if target.has_users().await? {
        Replaced::Data
    } else {
        Replaced::EmptyDatabase
    };
    if replaced == Replaced::Data && !keys.holds_all(&target.wrap_key_ids().await?) {
        return Err("the database holds another server's data; restore into an empty one".into());
    }

    say(
        "warning: every kick, revoke, logout and rotation since the backup is undone, and later pushes and audit events are lost",
    );
    let regained = regained(backup.access().await?, &target.access().await?);
    report_regained(&regained, replaced)?;
    report_lost_guards(&(&target.guard_lines().await? - &backup.guard_lines().await?))?;
    if replaced == Replaced::Data && !yes {
        say(
            "error: the database has data, and nothing was changed; back it up, and pass --yes to replace it",
        );
        return Ok(ExitCode::from(NEEDS_DECISION));
    }
    let rows = target.replace_with(&backup).await.map_err(Error::from)?;
    target.close().await;
    backup.close().await;
    say(format_args!(
        "restored {rows} rows; in each project, the member with the newest revision runs `cargo capy sync --accept-rollback`"
    ));
    Ok(ExitCode::SUCCESS)
}

/// Lists on stdout what has access again, and says on stderr what to do about it.
fn report_regained(regained: &BTreeMap<String, AccessKind>, replaced: Replaced) -> io::Result<()> {
    if regained.is_empty() {
        say("nobody and nothing gains access");
        return Ok(());
    }
    say(match replaced {
        Replaced::Data => "these have access in the backup, and not now; end each again:",
        Replaced::EmptyDatabase => {
            "these have access in the backup; with nothing to compare, check each:"
        }
    });
    for line in regained.keys() {
        writeln!(io::stdout(), "{}", blank_control(line))?;
    }

    let lists_a_key = regained
        .values()
        .any(|kind| matches!(kind, AccessKind::Key { .. }));
    if replaced == Replaced::Data && lists_a_key {
        say(
            "warning: a listed key has since been retired; if by `rotate-seed`, an owner runs `cargo capy recover` with the newest phrase and the earlier one",
        );
        say(
            "warning: kick and revoke again before any `--keep-access`, or it hands the new keys to the listed devices and codes",
        );
    }
    Ok(())
}

fn report_lost_guards(lost: &BTreeSet<String>) -> io::Result<()> {
    if lost.is_empty() {
        return Ok(());
    }
    say(
        "the backup lacks these; whoever has the phrase runs `cargo capy env guard NAME --accept-rollback` for each, with --second-person where that is listed:",
    );
    for line in lost {
        writeln!(io::stdout(), "{}", blank_control(line))?;
    }
    Ok(())
}

/// The records of `then` that `now` lacks, each under the line that describes it.
fn regained(then: Vec<AccessRecord>, now: &[AccessRecord]) -> BTreeMap<String, AccessKind> {
    let mut regained: BTreeMap<_, _> = then
        .into_iter()
        .map(|record| (describe(&record), record.kind))
        .collect();
    for record in now {
        regained.remove(&describe(record));
    }
    regained
}

fn describe(record: &AccessRecord) -> String {
    let what = match &record.kind {
        AccessKind::Member { email, rights } => format!("member {email} ({rights})"),
        AccessKind::Device { id, email } => format!("device {id} of {email}"),
        AccessKind::Invite { id, email } => format!("invite {id} for {email}"),
        AccessKind::Deploy {
            id,
            name,
            env,
            maker,
        } => {
            format!("deploy code {id} ({name}) for {env}, minted by {maker}")
        }
        AccessKind::Key {
            project,
            env,
            generation,
            key_check,
        } => {
            format!("key {generation} of {project}/{env}, from phrase {key_check:.8}")
        }
        AccessKind::Session { hash, email } => format!("session {hash:.8} of {email}"),
        AccessKind::Passkey { id, name, email } => format!("passkey {id} ({name}) of {email}"),
    };
    let Some(until) = record.until else {
        return format!("org {}: {what}", record.org);
    };
    format!("org {}: {what}, until {}", record.org, format_time(until))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_access_that_has_since_ended_is_listed() {
        let record = |kind| AccessRecord {
            org: "o".into(),
            kind,
            until: None,
        };
        let member = |rights: &str| {
            record(AccessKind::Member {
                email: "a@example.com".into(),
                rights: rights.into(),
            })
        };
        let device = || {
            record(AccessKind::Device {
                id: "d".into(),
                email: "a@example.com".into(),
            })
        };
        let key = record(AccessKind::Key {
            project: "p".into(),
            env: "dev".into(),
            generation: 2,
            key_check: "0123456789".into(),
        });
        let then = vec![member("admin rw *"), device(), key];
        let lines: Vec<String> = regained(then, &[member("member ro *"), device()])
            .into_keys()
            .collect();
        assert_eq!(
            lines,
            [
                "org o: key 2 of p/dev, from phrase 01234567",
                "org o: member a@example.com (admin rw *)"
            ]
        );
    }
}
