//! `init`: gives a workspace a project, in an org that this machine has a key for.

use std::path::Path;

use capy_core::wire::NewOrg;
use capy_core::workspace::Location;
use capy_core::{Keyring, OrgId, Phrase, ProjectId};

use crate::access::{Access, check_server};
use crate::address::Address;
use crate::checkout::{
    Checkout, Exclusive, FileKind, Members, Tree, exclude_state_dirs, locate, relative,
};
use crate::cli::{Global, InitOpts};
use crate::client::Client;
use crate::failure::{Exit, Result};
use crate::files::{Readers, Staged};
use crate::home::Home;
use crate::phrase::Destination;
use crate::{files, git, prompt, shell};

pub(super) fn run(global: &Global, opts: &InitOpts) -> Result<()> {
    let _exclusive = Exclusive::acquire(locate(global)?.root.dir());
    match Checkout::at(locate(global)?)? {
        Some(checkout) => again(&checkout, opts),
        None => {
            set_up(&locate(global)?, opts, global.yes)?;
            shell::note("run `cargo capy sync` to encrypt .env");
            Ok(())
        }
    }
}

pub(super) fn refuse_other_org(checkout: &Checkout, opts: &InitOpts) -> Result<()> {
    let server = opts.server.as_deref().map(str::parse::<Address>).transpose()?;
    let other_org =
        opts.new_org || opts.org.as_ref().is_some_and(|org| *org != checkout.settings.org);
    if other_org || server.is_some_and(|server| server != checkout.address) {
        return Err(Exit::Failed.because(
            format!(
                "this workspace is already in org {}, on the server {}",
                checkout.settings.org, checkout.address
            ),
            "`cargo capy move --server URL` takes the org to another server",
        ));
    }
    Ok(())
}

/// A second `init` only mends `.gitignore`, and the workspace's `exclude`.
fn again(checkout: &Checkout, opts: &InitOpts) -> Result<()> {
    refuse_other_org(checkout, opts)?;
    if let Some(ignore) = stage_ignore(checkout.workspace_dir(), None)? {
        ignore.commit()?;
        shell::status("Updated", ".gitignore");
    }
    ignore_working_copies(checkout)?;
    exclude_state_dir(checkout)?;
    shell::status("Fresh", "this workspace is already set up");
    Ok(())
}

pub(super) fn set_up(location: &Location, opts: &InitOpts, yes: bool) -> Result<Access> {
    let manifest = &location.root;
    Members::list(location.nearest().path())?;
    if manifest.dir().join(capy_core::workspace::LOCK_FILE).exists() {
        return Err(Exit::Failed.because(
            "there is a capy.lock here, but Cargo.toml names no Capy project",
            "restore the metadata from git, or copy `org` and `project` from the lock; delete capy.lock to start anew",
        ));
    }
    let address: Address =
        opts.server.as_deref().or(manifest.preset_server()).unwrap_or("local").parse()?;
    let home = Home::locate()?;
    let resumed = opts.phrase_file.as_deref().and_then(|file| resume(&home, &address, file));
    let existing =
        resumed.map_or_else(|| choose_org(&home, &address, opts), |org| Ok(Some(org)))?;
    let destination =
        existing.is_none().then(|| Destination::choose(opts.phrase_file.as_deref())).transpose()?;

    let (org, project) = (existing.unwrap_or_else(OrgId::random), ProjectId::random());
    // One that an interrupted run wrote must stay out of git too.
    let phrase_file =
        opts.phrase_file.as_deref().filter(|file| destination.is_some() || file.is_file());
    let phrase_file = phrase_file
        .and_then(|file| files::below(manifest.dir(), &files::in_real_folder(file).ok()?));
    let ignore = stage_ignore(manifest.dir(), phrase_file.as_deref())?;
    let mut edit = manifest.edit()?;
    edit.register(&org, &project, address.url())?;
    exclude_state_dirs(manifest, &mut edit, [""].into_iter())?;
    let metadata = Staged::new(manifest.path(), &edit.to_bytes(), Readers::Anyone)?;

    if destination.is_some() {
        home.device_secret_or_create()?;
    }
    let client = Client::connect(&home, &address)?;
    let access = match destination {
        Some(destination) => create_org(&home, client, &org, &destination, yes)?,
        None => {
            let access = Access::unlock_with(&home, client, &org)?;
            shell::status(
                "Using",
                format_args!("org {org}, whose recovery phrase you already have"),
            );
            if opts.phrase_file.as_ref().is_some_and(|file| !file.exists()) {
                shell::warn(
                    "no phrase file was written; pass --new-org to `cargo capy init` for a new org and phrase",
                );
            }
            access
        }
    };

    if let Some(ignore) = ignore {
        ignore.commit()?;
        shell::status("Updated", ".gitignore");
    }
    metadata.commit()?;
    match &address {
        Address::Local => shell::status(
            "Created",
            format_args!("a project in local mode, with its keys in {}", home.path().display()),
        ),
        address => shell::status("Created", format_args!("a project on {address}")),
    }
    if let Some(file) = phrase_file {
        shell::warn(format_args!(
            "{} is inside the workspace; git ignores it, but move it somewhere safe",
            file.display()
        ));
    }
    Ok(access)
}

pub(super) fn stage_ignore(root: &Path, phrase_file: Option<&Path>) -> Result<Option<Staged>> {
    let dotenvs = Tree::read(root).dotenvs.into_iter();
    let templates = dotenvs.filter(|(_, kind)| *kind == FileKind::Template);
    let templates: Vec<_> = templates.map(|(path, _)| relative(root, &path).into()).collect();
    let mended = git::mended_ignore(root, phrase_file.as_slice(), &templates)?;
    mended.map(|bytes| Staged::new(&root.join(".gitignore"), &bytes, Readers::Anyone)).transpose()
}

/// Adds a line beside each working copy that the workspace's `.gitignore` does not cover.
pub(super) fn ignore_working_copies(checkout: &Checkout) -> Result<()> {
    for project in checkout.all() {
        for env in project.local_envs() {
            project.place(&env)?;
            let path = project.working_copy_path(&env);
            if path.exists() && git::would_add(&path) && !git::tracks_path(&path) {
                let (ignore, name) =
                    (path.with_file_name(".gitignore"), path.file_name().unwrap_or_default());
                files::append_line(&ignore, &git::literal_pattern(name.as_ref()))?;
                shell::status("Updated", relative(checkout.workspace_dir(), &ignore));
            }
        }
    }
    Ok(())
}

pub(super) fn exclude_state_dir(checkout: &Checkout) -> Result<()> {
    if let Some(manifest) = checkout.stage_excludes()? {
        manifest.commit()?;
        shell::status(
            "Updated",
            "Cargo.toml, so that Cargo does not take .capy/ for a member; commit it",
        );
    }
    Ok(())
}

/// Takes up an org whose making was cut short after its phrase was written to `file`, and before
/// this machine's key was saved. The server enrols a device only with the org's own phrase.
fn resume(home: &Home, address: &Address, file: &Path) -> Option<OrgId> {
    let bytes = capy_core::text::read_file(file, 1 << 10).ok()??;
    let phrase = Phrase::parse(std::str::from_utf8(&bytes).ok()?).ok()?;
    let user = home.session(address).ok()??.user;
    let held = home.orgs(address, &user).ok()?;
    let orgs = Client::connect(home, address).ok()?.account().ok()?.orgs;
    orgs.into_iter().map(|each| each.org).filter(|org| !held.contains(org)).find(|org| {
        let enrol = || {
            let keyring = Keyring::full(org.clone(), phrase.master_key());
            let access =
                Access { client: Client::connect(home, address)?, org: org.clone(), keyring };
            if !access.client.all_heads(org)?.is_empty() {
                return Ok(false);
            }
            access.save(home, &access.enrol(home, None)?).map(|()| true)
        };
        enrol().unwrap_or(false)
    })
}

/// The org to add the project to, or `None` for a new one.
fn choose_org(home: &Home, address: &Address, opts: &InitOpts) -> Result<Option<OrgId>> {
    if let Some(org) = &opts.org {
        check_server(home, org, address)?;
        return Ok(Some(org.clone()));
    }
    // In local mode the session can be gone while the keys are still there.
    let has_account = home.session(address)?.is_some()
        || (*address == Address::Local && home.local_data().exists());
    if opts.new_org || !has_account {
        return Ok(None);
    }
    let mut orgs = home.orgs(address, &Client::connect(home, address)?.session().user)?;
    if orgs.len() <= 1 {
        return Ok(orgs.pop());
    }
    let listed =
        orgs.iter().zip(1..).map(|(org, number)| format!("{number}: {org}")).collect::<Vec<_>>();
    if !prompt::is_possible() {
        let cause = "this machine has keys for several orgs";
        return Err(Exit::NeedsDecision
            .because(cause, "pass --org ID or --new-org to `cargo capy init`")
            .listing(listed));
    }
    listed.iter().for_each(|line| prompt::tell(line));
    loop {
        let answer = prompt::line("Add the project to which org? [number/new]")?;
        match answer.parse::<usize>().ok().and_then(|number| orgs.get(number.checked_sub(1)?)) {
            Some(org) => return Ok(Some(org.clone())),
            None if answer == "new" => return Ok(None),
            None => {}
        }
    }
}

fn create_org(
    home: &Home,
    client: Client,
    org: &OrgId,
    destination: &Destination,
    yes: bool,
) -> Result<Access> {
    let phrase = Phrase::generate();
    let access = Access {
        client,
        org: org.clone(),
        keyring: Keyring::full(org.clone(), phrase.master_key()),
    };
    access.client.create_org(&NewOrg { id: org.clone(), key_check: access.keyring.key_check() })?;
    let key = access.enrol(home, None)?;
    // The phrase before the key: nothing may ever be encrypted under a key that cannot be recovered.
    destination.deliver(&phrase, yes)?;
    access.save(home, &key)?;
    shell::status("Created", format_args!("org {org}"));
    Ok(access)
}
