//! `deploy mint`, `list` and `revoke`.

use capy_core::wire::{Deploy, Minted, NewDeploy, Reason};
use capy_core::{DeployCode, DeployToken, Email, EnvKeys, EnvName, ProjectId, RecordId, Revision};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::access::{Access, from_server};
use crate::address::Address;
use crate::checkout::Checkout;
use crate::cli::{Format, MintOpts};
use crate::client::Client;
use crate::commands::invite::scope_of;
use crate::failure::{Exit, Result};
use crate::shell;
use crate::sync::{Files, Scope};

/// An environment's present key, once its head is known to follow from this checkout.
pub(super) fn present_key(checkout: &Checkout, access: &Access, env: &EnvName) -> Result<EnvKeys> {
    scope_of(checkout, access, std::slice::from_ref(env))?;
    let files = Files::read(checkout, &Scope::Header(env.clone()))?;
    let Some((head, surveyed)) =
        files.survey(checkout, access, false)?.pop().and_then(|env| Some((env.head.clone()?, env)))
    else {
        return Err(capy_client::Error::malformed(&checkout.address.to_string()).into());
    };
    let head: &Revision = head.revision();
    surveyed.keys.open_head(head).map_err(from_server)?;
    if surveyed.locked.is_none_or(|locked| locked.revision() != head) {
        shell::warn(format_args!(
            "capy.lock is behind the server in {env}; run `cargo capy sync`, and commit it"
        ));
    }
    Ok(surveyed.keys)
}

pub(super) fn mint(checkout: &Checkout, env: &EnvName, opts: MintOpts) -> Result<()> {
    if checkout.address == Address::Local {
        return Err(Exit::Failed.because(
            "this project is in local mode, which has no server that a runner can reach",
            format!("`cargo capy deploy --env {env} --key-file FILE` writes a key that cannot be revoked; for codes, `cargo capy move --server URL`"),
        ));
    }
    let name = opts.name.unwrap_or_else(|| env.to_string());
    if name.len() > 128 || name.contains(char::is_control) {
        return Err(Exit::Usage
            .because("a name is at most 128 bytes, without control characters", "choose another"));
    }
    let access = checkout.unlock()?;
    let (keys, token, project_id) =
        (present_key(checkout, &access, env)?, DeployToken::generate(), checkout.project_id(env));
    let new = NewDeploy {
        inner: token.deploy_key(&project_id).wrap(keys.current()),
        project_id: project_id.clone(),
        generation: keys.generation(),
        key_check: keys.key_check().clone(),
        name,
        seconds: opts.expires.map(|lasts| lasts.as_secs().try_into().unwrap_or(u32::MAX)),
        uses: opts.uses.map(Into::into),
    };
    let Minted { id, outer } = access.client.mint_deploy(&access.org, &new)?;
    let server = checkout.address.to_string();
    let code = DeployCode { token, org: access.org.clone(), record: id, project_id, server, outer };
    if let Err(error) = shell::try_raw(Zeroizing::new([&code.expose(), "\n"].concat()).as_bytes()) {
        access.client.revoke_deploy(&access.org, &code.record)?;
        return Err(Exit::Failed.because(
            format!("the code could not be printed ({error}), so it was revoked"),
            "check the command or file that takes the output",
        ));
    }

    let lasts = opts.expires.map_or("until it is revoked".into(), |lasts| {
        format!("for {}", humantime::format_duration(lasts))
    });
    let uses =
        opts.uses.map(|uses| format!(", for {}", shell::counted(uses.get() as usize, "use")));
    shell::status(
        "Minted",
        format_args!("a code that opens {env} {lasts}{}", uses.unwrap_or_default()),
    );
    shell::note(
        "store it as the secret CAPY_DEPLOY_CODE, since it is not shown again; `cargo capy exec`, `test` and `deploy bootstrap` read that",
    );
    shell::note(format_args!("`cargo capy deploy revoke {}` ends it", &code.record.as_str()[..8]));
    if matches!(checkout.address, Address::Remote { is_loopback: true, .. }) {
        shell::warn(format_args!(
            "the code names the server {}, which only this machine can reach",
            code.server
        ));
    }
    Ok(())
}

/// The tokens that the caller manages and `wanted` accepts. A server from before deploy codes has none.
pub(crate) fn matching(
    checkout: &Checkout,
    client: &Client,
    wanted: impl Fn(&Deploy) -> bool,
) -> Result<Vec<Deploy>> {
    match client.deploys(&checkout.settings.org) {
        Err(failure) if failure.reason == Some(Reason::NotFound) => Ok(Vec::new()),
        other => {
            Ok(other?.into_iter().filter(|deploy| !deploy.is_expired && wanted(deploy)).collect())
        }
    }
}

/// One line for each token.
pub(crate) fn describe(checkout: &Checkout, deploys: &[Deploy]) -> Vec<String> {
    let line = |deploy: &Deploy| {
        let place = checkout.label(&deploy.project_id);
        format!("{} ({}) for {place}, {}", deploy.name, &deploy.id.as_str()[..8], last_use(deploy))
    };
    deploys.iter().map(line).collect()
}

fn last_use(deploy: &Deploy) -> String {
    deploy.last_used.map_or("never used".into(), |time| format!("last used {}", shell::time(time)))
}

fn state(deploy: &Deploy) -> &'static str {
    match deploy.max_uses {
        _ if deploy.is_expired => "expired",
        Some(most) if deploy.uses >= most => "used_up",
        _ => "active",
    }
}

pub(super) fn list(checkout: &Checkout, env: Option<&EnvName>, format: &Format) -> Result<()> {
    #[derive(Serialize)]
    struct Listed {
        id: RecordId,
        name: String,
        project: ProjectId,
        environment: EnvName,
        maker: Email,
        state: &'static str,
        created: String,
        expires: Option<String>,
        last_used: Option<String>,
        uses: i64,
        max_uses: Option<i64>,
    }
    let mut deploys = checkout.connect()?.deploys(&checkout.settings.org)?;
    deploys.retain(|deploy| env.is_none_or(|env| deploy.project_id == checkout.project_id(env)));
    if format.json {
        let listed = deploys.into_iter().map(|deploy| Listed {
            state: state(&deploy),
            id: deploy.id,
            name: deploy.name,
            project: deploy.project_id.project,
            environment: deploy.project_id.env,
            maker: deploy.maker,
            created: shell::time(deploy.created),
            expires: deploy.expires.map(shell::time),
            last_used: deploy.last_used.map(shell::time),
            uses: deploy.uses,
            max_uses: deploy.max_uses,
        });
        return shell::json(&listed.collect::<Vec<_>>());
    }
    if deploys.is_empty() {
        shell::note("there are no deploy codes that you manage");
    }
    shell::table(deploys.iter().map(|deploy| {
        let verb = if deploy.is_expired { "expired" } else { "expires" };
        [
            deploy.id.to_string(),
            deploy.name.clone(),
            checkout.label(&deploy.project_id),
            deploy.maker.to_string(),
            deploy
                .expires
                .map_or("no expiry".into(), |time| format!("{verb} {}", shell::time(time))),
            last_use(deploy),
            deploy
                .max_uses
                .map(|most| format!("{} of {most} uses spent", deploy.uses))
                .unwrap_or_default(),
        ]
    }))
}

pub(super) fn revoke(checkout: &Checkout, typed: &str) -> Result<()> {
    // A code that has leaked may be all that its finder has.
    let start = DeployCode::parse(typed)
        .map_or(typed.trim().to_lowercase(), |code| code.record.to_string());
    let (client, org) = (checkout.connect()?, &checkout.settings.org);
    let mut deploys = client.deploys(org)?;
    deploys.retain(|deploy| start.len() >= 4 && deploy.id.as_str().starts_with(&start));
    let [deploy] = &deploys[..] else {
        return Err(Exit::Failed.because(
            "that is not the id of exactly one deploy code that you manage",
            "`cargo capy deploy list` shows them",
        ));
    };
    client.revoke_deploy(org, &deploy.id)?;
    shell::status("Revoked", describe(checkout, &deploys).concat());
    if deploy.last_used.is_some() {
        shell::note(format_args!(
            "a runner that has had the key keeps it until `cargo capy env rotate {}`",
            deploy.project_id.env
        ));
    }
    Ok(())
}
