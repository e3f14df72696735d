//! `init`: gives a workspace a project, in an org that this machine has a key for.

use std::path::Path;

use capy_core::wire::NewOrg;
use capy_core::workspace::Location;
use capy_core::{Keyring, OrgId, Phrase, Project};

use crate::access::{Access, check_server};
use crate::address::Address;
use crate::checkout::{Checkout, Exclusive, Members, locate};
use crate::cli::{Global, InitOpts};
use crate::client::Client;
use crate::failure::{Exit, Result};
use crate::files::{Readers, Staged};
use crate::home::Home;
use crate::phrase::Destination;
use crate::{git, prompt, shell};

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

/// A second `init` only mends `.gitignore`.
fn again(checkout: &Checkout, opts: &InitOpts) -> Result<()> {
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
    if let Some(ignore) = stage_ignore(checkout.root(), None)? {
        ignore.commit()?;
        shell::status("Updated", ".gitignore");
    }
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
    let existing = choose_org(&home, &address, opts)?;
    let destination =
        existing.is_none().then(|| Destination::choose(opts.phrase_file.as_deref())).transpose()?;

    let (org, project) = (existing.unwrap_or_else(OrgId::random), Project::random());
    let phrase_file =
        destination.as_ref().and_then(|destination| destination.within(manifest.dir()));
    let ignore = stage_ignore(manifest.dir(), phrase_file.as_deref())?;
    let metadata = Staged::new(
        manifest.path(),
        &manifest.with_project(&org, &project, address.url())?,
        Readers::Anyone,
    )?;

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
            if opts.phrase_file.is_some() {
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
    let mended = git::mended_ignore(root, phrase_file.as_slice())?;
    mended.map(|bytes| Staged::new(&root.join(".gitignore"), &bytes, Readers::Anyone)).transpose()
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
