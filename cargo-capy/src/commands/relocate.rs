//! `move`: takes an org to another server, with the history of all its projects.

use std::collections::BTreeSet;

use capy_core::wire::{NewOrg, REVISIONS_PER_PAGE, Reason, Role};
use capy_core::{BlobId, Descent, Revision, verify_descent};

use super::invite::own_grant;
use crate::access::{Access, from_server};
use crate::address::Address;
use crate::checkout::{Checkout, Exclusive};
use crate::cli::{Credentials, Global};
use crate::client::Client;
use crate::failure::{Exit, Result};
use crate::home::{Home, Slot};
use crate::{login, shell, sync};

pub(super) fn run(global: &Global, server: &str, credentials: &Credentials) -> Result<()> {
    let (checkout, home, address) =
        (Checkout::open(global)?, Home::locate()?, server.parse::<Address>()?);
    let _exclusive = Exclusive::acquire(checkout.workspace_dir());
    if address == checkout.address {
        shell::status("Fresh", format_args!("this project is already on {address}"));
        return Ok(());
    }
    let manifest = checkout.stage_server(&address)?;
    // If the org is there already, another project took it, or a run that was interrupted.
    if home.server_of(&checkout.settings.org)?.as_ref() != Some(&address) {
        move_org(&checkout, &home, &address, credentials)?;
    }
    manifest.commit()?;
    shell::status("Moved", format_args!("this project to {address}; commit Cargo.toml"));
    Ok(())
}

fn move_org(
    checkout: &Checkout,
    home: &Home,
    address: &Address,
    credentials: &Credentials,
) -> Result<()> {
    let source = checkout.unlock()?;
    let org = source.org.clone();
    if own_grant(&source)?.role != Role::Owner {
        return Err(Exit::Denied.because("only an owner may move the org", "ask an owner"));
    }
    sync::verify_workspace(checkout, &source)?;
    let target = login::connect(home, address, credentials)?;
    match target.create_org(&NewOrg { id: org.clone(), key_check: source.keyring.key_check() }) {
        Err(exists) if exists.reason == Some(Reason::OrgExists) => {}
        other => other?,
    }

    let (there, mut uploaded) = (target.all_heads(&org)?, BTreeSet::new());
    let heads = source.client.all_heads(&org)?;
    for head in &heads {
        let copied = there.iter().find(|copied| copied.project_id == head.project_id);
        copy_history(&source, &target, head, copied, &mut uploaded)?;
    }
    shell::status(
        "Copied",
        format_args!("the history of {}", shell::counted(heads.len(), "environment")),
    );

    let Access { client: old, keyring, .. } = source;
    let access = Access { client: target, org, keyring };
    let key = access.enrol(home, None)?;
    // The key before the tie: until the tie moves, everything still works as before.
    home.save_key_file(&access.org, &access.client.session().user, Slot::Current, &key)?;
    home.tie(&access.org, address)?;
    // In local mode this file and the wrap key beside it would go on opening the org with no server.
    if old.session().user != access.client.session().user {
        home.forget_key_file(&access.org, &old.session().user, Slot::Current)?;
    }
    if heads.iter().any(|head| checkout.sibling(&head.project_id.project).is_none()) {
        shell::note("run the same command in the org's other projects, to point them there");
    }
    if *old.address() != Address::Local {
        shell::warn(
            "members stay on the old server and can still push there; stop it, invite them again, and mint new deploy codes",
        );
    }
    Ok(())
}

/// Copies what the target lacks of one environment's chain.
fn copy_history(
    source: &Access,
    target: &Client,
    head: &Revision,
    copied: Option<&Revision>,
    uploaded: &mut BTreeSet<BlobId>,
) -> Result<()> {
    if copied == Some(head) {
        return Ok(());
    }
    let (org, keys) = (&source.org, source.keys(&head.project_id, head.generation)?);
    keys.open_head(head).map_err(from_server)?;
    let mut chain =
        source.client.revisions_between(org, copied.map_or(0, |copied| copied.seq), head)?;
    if let Some(copied) = copied
        && verify_descent(copied, &chain, head, &keys).map_err(from_server)? != Descent::Direct
    {
        let cause =
            format!("{} already has another history of {}", target.address(), head.project_id.env);
        return Err(Exit::Integrity.because(cause, "move to a server that does not have this org"));
    }
    chain.push(head.clone());
    let progress = crate::progress::Progress::new("Copying", Some(chain.len()));
    for page in chain.chunks(REVISIONS_PER_PAGE as usize) {
        for revision in page
            .iter()
            .inspect(|_| progress.step())
            .filter(|revision| uploaded.insert(revision.blob.clone()))
        {
            target.put_blob(org, &source.client.blob(org, revision)?)?;
        }
        target.import(org, page)?;
    }
    Ok(())
}
