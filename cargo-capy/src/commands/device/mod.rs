//! `device add`, `device list`, `device revoke` and `device protect`.

mod passkey;

use std::collections::BTreeSet;
use std::time::Duration;

use capy_core::wire::WrittenKeyFile;
use capy_core::{Email, OrgId, RecordId, UserId};
use clap::Subcommand;
use serde::Serialize;

use crate::context::Context;
use crate::engine::invites::Occasion;
use crate::engine::{deploy_codes, invites};
use crate::error::{Error, Result};
use crate::home::{Home, LeaseEnd, Slot};
use crate::keys::{self, UnlockedOrg};
use crate::sys::os;
use crate::text;
use crate::ui::options::{Format, examples};
use crate::ui::{codes, membership, shell};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy device revoke 1a2b3c4d",
    "cargo capy device passkey add --name phone"
];

#[derive(Subcommand)]
pub(crate) enum DeviceCommand {
    /// Print a code for `cargo capy redeem` on another machine of yours
    Add,
    /// List your machines, or as an admin everyone's
    List(Format),
    /// Cut one machine off, with its sessions and pending invites
    Revoke {
        /// Its id, or the start of it
        id: String,
    },
    /// Add, list, renew or remove the passkeys that approve the use of guarded environments
    #[command(subcommand)]
    Passkey(passkey::PasskeyCommand),
    /// Move this machine's device secret and sessions into the system's keychain
    Protect {
        /// Move them back to files
        #[arg(long)]
        undo: bool,
    },
}

const CODE_LASTS: Duration = Duration::from_secs(60 * 60);

pub(crate) fn run(cx: &Context, command: DeviceCommand) -> Result<()> {
    match command {
        DeviceCommand::Add => add(&Project::open(cx)?),
        DeviceCommand::List(format) => list(&Project::open(cx)?, &format),
        DeviceCommand::Revoke { id } => revoke(&Project::open(cx)?, &id),
        DeviceCommand::Passkey(command) => passkey::run(&Project::open(cx)?, command),
        DeviceCommand::Protect { undo: false } => move_secrets(cx, Place::Keychain),
        DeviceCommand::Protect { undo: true } => move_secrets(cx, Place::Files),
    }
}

/// Where this machine keeps its device secret and sessions.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Place {
    Keychain,
    Files,
}

fn move_secrets(cx: &Context, to: Place) -> Result<()> {
    let home = cx.home()?;
    home.prepare()?;
    let _lock = cx.lock_folder(home.path(), "on this machine")?;
    let moved = match to {
        Place::Keychain => home.protect()?,
        Place::Files => home.unprotect()?,
    };

    let place = match to {
        Place::Keychain => "the system's keychain".into(),
        Place::Files => home.path().display().to_string(),
    };
    if moved == 0 {
        shell::status(
            "Fresh",
            format_args!("this machine's secrets are already in {place}"),
        );
        return Ok(());
    }
    shell::status(
        "Moved",
        format_args!("this machine's device secret and sessions to {place}"),
    );
    if to == Place::Keychain {
        shell::note(format_args!(
            "a copy of {} is useless from now on, but earlier backups of it are not",
            home.path().display()
        ));
        if cfg!(windows) {
            shell::note(
                "a logon over SSH or WinRM cannot reach the Credential Manager; run `cargo capy device protect --undo` here before you work that way",
            );
        }
    }
    Ok(())
}

fn add(project: &Project) -> Result<()> {
    invites::require_server(project)?;
    let access = UnlockedOrg::unlock(project)?;
    let code = invites::issue(
        &access,
        &access.client.session().email,
        &access.grant()?,
        CODE_LASTS,
        Occasion::Invite,
    )?;
    codes::print(&code)?;
    codes::explain(CODE_LASTS);
    Ok(())
}

#[derive(Serialize)]
struct Listed {
    id: RecordId,
    email: Email,
    name: String,
    added: String,
    current: bool,
    /// Whether a rotation has left keys that it has yet to take. Only an admin is told.
    behind: bool,
}

impl Listed {
    fn into_row(self) -> [String; 5] {
        let remark = if self.current {
            "this machine"
        } else if self.behind {
            "has yet to take new keys"
        } else {
            ""
        };
        [
            self.id.to_string(),
            self.email.to_string(),
            self.name,
            self.added,
            remark.into(),
        ]
    }
}

/// This machine's id as a device in `org`, if it holds a key there that can be read.
fn own_device(home: &Home, org: &OrgId, user: &UserId) -> Option<RecordId> {
    let key = home.wrapped_keyring(org, user, Slot::Current).ok()??;
    Some(key.device)
}

fn list(project: &Project, format: &Format) -> Result<()> {
    let client = keys::connect(project)?;
    let org = &project.settings.org;
    let own = own_device(project.cx.home()?, org, &client.session().user);
    let devices = client.devices(org)?;

    // Only an admin sees other people's devices, and only an admin may ask which are behind.
    let is_admin = devices
        .iter()
        .any(|device| device.email != client.session().email);
    let behind = if is_admin && let Ok(holders) = client.key_holders(org) {
        holders.behind
    } else {
        BTreeSet::new()
    };

    let listed = devices.into_iter().map(|device| Listed {
        behind: behind.contains(&device.id),
        current: own.as_ref() == Some(&device.id),
        id: device.id,
        email: device.email,
        name: device.name,
        added: text::time(device.created),
    });
    if format.json {
        return shell::json(&listed.collect::<Vec<_>>());
    }
    shell::table(listed.map(Listed::into_row))
}

fn revoke(project: &Project, id_prefix: &str) -> Result<()> {
    let client = keys::connect(project)?;
    let org = &project.settings.org;
    let devices = client.devices(org)?;
    let Some(device) = text::by_id_prefix(&devices, id_prefix, |device| &device.id) else {
        return Err(Error::failed(
            "that is not the id of exactly one device that you manage",
            "`cargo capy device list` shows them",
        ));
    };
    deploy_codes::warn_of_codes(
        project,
        &client,
        &device.email,
        |_| true,
        "this does not revoke",
    )?;
    let home = project.cx.home()?;
    let user = &client.session().user;
    let leases_until = client.lease_terms(org)?.iter().map(|term| term.until).max();
    // Revoking this very machine ends the session, so its key files are fetched first. A failure
    // to fetch them must not hold the revocation up.
    let key_files = client.key_files(org, &device.id).ok().flatten();

    client.revoke_device(org, &device.id)?;
    if own_device(home, org, user).as_ref() == Some(&device.id) {
        // Neither a read under a lease nor one in local mode asks the server, so both would go on
        // working unless this machine gives up its keys.
        home.end_leases(LeaseEnd::KeysReplaced(&project.address, org))?;
        home.forget_key(org, user, Slot::Current)?;
    }
    shell::status(
        "Revoked",
        format_args!(
            "{} of {}, with its sessions and pending invites",
            device.name, device.email
        ),
    );
    if let Some(until) = leases_until {
        membership::warn_of_leases(until);
    }
    warn_of_key_files(project, &device.email, key_files.as_deref());
    shell::note(format_args!(
        "`cargo capy audit --email {}` shows whether it was used after it was lost",
        device.email
    ));
    Ok(())
}

/// A key file needs no server, so only a rotation ends it. `files` is `None` if the server gave no list.
fn warn_of_key_files(project: &Project, email: &Email, files: Option<&[WrittenKeyFile]>) {
    let Some(files) = files else {
        shell::warn(format_args!(
            "any key file that it wrote still works; `cargo capy audit --action key-file --email {}` lists them",
            os::quoted(email.as_str())
        ));
        return;
    };
    for file in files {
        let writer = if file.is_of_this_device {
            "it".to_owned()
        } else {
            format!("a device of {email}")
        };
        shell::warn(format_args!(
            "{writer} wrote a key file for {} at {}, which still works; `cargo capy env rotate {} --keep-access` in that project ends it",
            project.label(&file.env_id),
            text::time(file.created),
            file.env_id.env
        ));
    }
}
