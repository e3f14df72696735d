//! A session at the org's own server. It takes no key.

use std::path::Path;

use capy_core::{KeyFile, Loaded, OrgId};

use crate::api::Client;
use crate::deploy_code;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::server_url::ServerUrl;
use crate::workspace::Project;

/// Like [`session`], but it first notes if the org has left the server that the project names.
pub(crate) fn connect(project: &Project) -> Result<Client> {
    let address = &project.address;
    let named = &project.named_address;
    if address != named {
        project.cx.note(format_args!(
            "Cargo.toml names {named}, but the org has moved to {address}"
        ));
    }
    session(project)
}

/// The saved session at the org's server. It unlocks nothing, so it also serves someone whose only
/// key is on a lost machine.
pub(crate) fn session(project: &Project) -> Result<Client> {
    let home = project.cx.home()?;
    let org = &project.settings.org;
    let address = &project.address;
    if !home.knows(org) && (*address == ServerUrl::Local || home.session(address)?.is_none()) {
        return Err(no_key(home, org, address));
    }
    check_server(home, org, address)?;
    Client::connect(home, address)
}

/// Stops before anything is sent, if the repository points a known org at another server. Whoever
/// can commit could otherwise have `key.enc` sent to a server of their own.
pub(crate) fn check_server(home: &Home, org: &OrgId, named: &ServerUrl) -> Result<()> {
    match home.server_of(org)? {
        Some(issuer) if issuer == *named => Ok(()),
        None if !home.knows(org) => Ok(()),
        Some(issuer) if *named == ServerUrl::Local => Err(Error::denied(
            format!("this project is in local mode, but its org is on {issuer}; nothing was sent"),
            format!("run `cargo capy move --server {issuer}` to point the project there"),
        )),
        issuer => Err(Error::denied(
            format!(
                "this project names the server {named}, but your key for its org came from {}; nothing was sent",
                issuer.map_or("an unknown server".into(), |issuer| issuer.to_string())
            ),
            format!(
                "if the server really moved, confirm it with `cargo capy login --server {named}`; otherwise restore Cargo.toml"
            ),
        )),
    }
}

/// The error for a machine without a member's key. A runner is told what its own key is good for.
pub(super) fn no_key(home: &Home, org: &OrgId, address: &ServerUrl) -> Error {
    if deploy_code::get().is_some() {
        return Error::denied(
            "this command takes a member's key, and this machine has only a deploy code",
            "a code works with exec, run, test, build, get, export, scan, check, `sync --locked` and `deploy bootstrap`",
        );
    }
    let current_dir = Path::new("");
    if KeyFile::find(&[current_dir]).is_ok_and(|file| file.is_some()) {
        return Error::denied(
            "this command asks the server, and this machine has only a key file",
            "`sync --locked` takes a deploy code, and the others a member's key",
        );
    }
    if let Some(outer) = Loaded::of_process()
        && *address != ServerUrl::Local
    {
        return Error::denied(
            format!(
                "this takes a key, and an outer `cargo capy` has passed on only the values of {}",
                outer.id.env
            ),
            "run this outside it, with a deploy code, or on a machine that has run `cargo capy redeem`",
        );
    }
    let cause = format!(
        "{} holds no key of yours for org {org}",
        home.path().display()
    );
    let help = match address {
        ServerUrl::Local => {
            "this project is in local mode, so its key is on the machine that ran `cargo capy init`; run `cargo capy recover` with its phrase, or check CAPY_HOME"
        }
        ServerUrl::Remote { .. } => {
            "run `cargo capy redeem` with a code from `cargo capy invite` or `device add`, or `cargo capy recover` with the phrase; to manage members, devices and codes, `cargo capy login` is enough"
        }
    };
    // A person's shell can inherit a service's variables, so the usual advice stays.
    if let Some(for_service) = KeyFile::help_under_systemd() {
        return Error::denied(cause, format!("{for_service}; otherwise, {help}"));
    }
    Error::denied(cause, help)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;
    use crate::home::TestOrg;

    #[test]
    fn known_org_is_reached_only_at_the_server_that_issued_its_key() {
        let org = TestOrg::new();
        let issuer: ServerUrl = "https://capy.example.com".parse().unwrap();
        let other: ServerUrl = "https://other.example.com".parse().unwrap();
        org.home.pin_server(&org.id, &issuer).unwrap();
        assert!(check_server(&org.home, &org.id, &issuer).is_ok());
        for named in [&other, &ServerUrl::Local] {
            let failure = check_server(&org.home, &org.id, named).unwrap_err();
            assert_eq!(failure.kind, ErrorKind::Denied);
        }
        assert!(check_server(&org.home, &OrgId::random(), &other).is_ok());
    }
}
