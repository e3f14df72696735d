//! `deploy mint`, `list`, `take` and `revoke`.

use std::collections::BTreeMap;

use capy_core::text::{LABEL_RULE, is_label};
use capy_core::wire::{Deploy, Pipeline};
use capy_core::{DeployCode, Email, EnvName, OrgId, ProjectId, RecordId};
use serde::Serialize;

use super::MintOpts;
use crate::api::Client;
use crate::engine::deploy_codes;
use crate::engine::rotation::recipients::minter;
use crate::error::{Error, Result};
use crate::keys::{self, UnlockedOrg};
use crate::server_url::ServerUrl;
use crate::text;
use crate::ui::options::Format;
use crate::ui::shell;
use crate::workspace::Project;

/// How much of a code's id is shown in the command that revokes it.
const SHORT_ID_DIGITS: usize = 8;

pub(super) fn mint(project: &Project, env: &EnvName, opts: MintOpts) -> Result<()> {
    if project.address == ServerUrl::Local {
        return Err(Error::failed(
            "this project is in local mode, which has no server that a runner can reach",
            format!(
                "`cargo capy deploy --env {env} --key-file FILE` writes a key that cannot be revoked; for codes, `cargo capy move --server URL`"
            ),
        ));
    }
    let name = opts.name.clone().unwrap_or_else(|| env.to_string());
    if !is_label(&name) {
        return Err(Error::usage(LABEL_RULE, "choose another"));
    }
    let pipeline = match &opts.issuer {
        Some(issuer) => Some(parse_pipeline(project, issuer, &opts.claim)?),
        None => None,
    };
    let access = UnlockedOrg::unlock(project)?;
    let code = deploy_codes::mint(
        project,
        &access,
        env,
        name,
        opts.expires,
        opts.uses,
        pipeline.clone(),
    )?;
    // The code is shown only once, so one that reached nobody is of no use and must not stay valid.
    if let Err(error) = shell::try_secret_line(&code.expose()) {
        access.client.revoke_deploy(&access.org, &code.record)?;
        return Err(Error::failed(
            format!("the code could not be printed ({error}), so it was revoked"),
            "check the command or file that takes the output",
        ));
    }

    report_minted(env, &opts);
    warn_of_end_date(&access.client, &access.org);
    explain_code(project, &code, pipeline.as_ref());
    Ok(())
}

/// A code ends with its maker's access, which would otherwise stop a pipeline with no notice.
/// The code exists by now, so a failure to ask must not fail the command.
fn warn_of_end_date(client: &Client, org: &OrgId) {
    let members = client
        .roster(org)
        .map(|roster| roster.members)
        .unwrap_or_default();
    let own = members
        .iter()
        .find(|member| member.email == client.session().email);
    if let Some(until) = own.and_then(|own| own.until) {
        shell::warn(format_args!(
            "the code ends with your access, at {}, unless an admin runs `cargo capy deploy take`",
            text::time(until)
        ));
    }
}

fn report_minted(env: &EnvName, opts: &MintOpts) {
    let mut limits = match opts.expires {
        Some(lifetime) => format!("for {}", text::duration(lifetime)),
        None => "until it is revoked".into(),
    };
    if let Some(uses) = opts.uses {
        limits += &format!(", for {}", text::counted(uses.get() as usize, "use"));
    }
    shell::status("Minted", format_args!("a code that opens {env} {limits}"));
}

/// Says where a new code works, and how to store and end it.
fn explain_code(project: &Project, code: &DeployCode, pipeline: Option<&Pipeline>) {
    if let Some(pipeline) = pipeline {
        shell::note(format_args!(
            "it works only with an ID token for the audience {}, {}",
            pipeline.audience,
            describe_pipeline(pipeline)
        ));
    }
    shell::note(
        "store it as the secret CAPY_DEPLOY_CODE, since it is not shown again; `cargo capy run`, `exec`, `test` and `deploy bootstrap` read that",
    );
    shell::note(format_args!(
        "`cargo capy deploy revoke {}` ends it",
        &code.record.as_str()[..SHORT_ID_DIGITS]
    ));
    if let ServerUrl::Remote { is_loopback, .. } = project.address
        && is_loopback
    {
        shell::warn(format_args!(
            "the code names the server {}, which only this machine can reach",
            code.server
        ));
    }
}

/// Reads `--issuer` and each `--claim`, which bind a code to a pipeline.
fn parse_pipeline(project: &Project, issuer: &str, given: &[String]) -> Result<Pipeline> {
    let mut claims = BTreeMap::new();
    for claim in given {
        let (name, value) = claim.split_once('=').ok_or_else(|| {
            Error::usage(
                "--claim takes NAME=VALUE",
                "give one such as repository=acme/shop",
            )
        })?;
        if claims.insert(name.to_owned(), value.to_owned()).is_some() {
            let cause = "a claim is given twice, and no token has two values for one";
            return Err(Error::usage(cause, "mint a code for each value"));
        }
        if value.contains('*') {
            shell::warn("a claim is compared whole, so `*` stands only for itself");
        }
    }
    let pipeline = Pipeline {
        issuer: issuer.to_owned(),
        audience: project.address.to_string(),
        claims,
    };
    pipeline
        .check()
        .map_err(|rule| Error::usage(rule, "correct the --claim options"))?;
    Ok(pipeline)
}

fn describe_pipeline(pipeline: &Pipeline) -> String {
    let claims: Vec<_> = pipeline
        .claims
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    format!("from {} with {}", pipeline.issuer, claims.join(" "))
}

pub(super) fn list(project: &Project, env: Option<&EnvName>, format: &Format) -> Result<()> {
    let mut deploys = keys::connect(project)?.deploys(&project.settings.org)?;
    if let Some(env) = env {
        deploys.retain(|deploy| deploy.env_id == project.env_id(env));
    }
    if format.json {
        let listed: Vec<_> = deploys.into_iter().map(Listed::new).collect();
        return shell::json(&listed);
    }
    if deploys.is_empty() {
        shell::note("there are no deploy codes that you manage");
    }
    shell::table(deploys.iter().map(|deploy| row(project, deploy)))
}

#[derive(Serialize)]
struct Listed {
    id: RecordId,
    name: String,
    project: ProjectId,
    environment: EnvName,
    maker: Email,
    minted_by: Email,
    state: &'static str,
    created: String,
    expires: Option<String>,
    last_used: Option<String>,
    uses: i64,
    max_uses: Option<i64>,
    pipeline: Option<Pipeline>,
}

impl Listed {
    fn new(deploy: Deploy) -> Self {
        Self {
            state: state(&deploy),
            minted_by: minter(&deploy).clone(),
            id: deploy.id,
            name: deploy.name,
            project: deploy.env_id.project,
            environment: deploy.env_id.env,
            maker: deploy.maker,
            created: text::time(deploy.created),
            expires: deploy.expires.map(text::time),
            last_used: deploy.last_used.map(text::time),
            uses: deploy.uses,
            max_uses: deploy.max_uses,
            pipeline: deploy.pipeline,
        }
    }
}

fn state(deploy: &Deploy) -> &'static str {
    if deploy.is_expired {
        "expired"
    } else if deploy.max_uses.is_some_and(|most| deploy.uses >= most) {
        "used_up"
    } else {
        "active"
    }
}

fn row(project: &Project, deploy: &Deploy) -> [String; 8] {
    let expiry = match deploy.expires {
        Some(time) if deploy.is_expired => format!("expired {}", text::time(time)),
        Some(time) => format!("expires {}", text::time(time)),
        None => "no expiry".into(),
    };
    let uses = match deploy.max_uses {
        Some(most) => format!("{} of {most} uses spent", deploy.uses),
        None => String::new(),
    };
    let pipeline = deploy.pipeline.as_ref().map(describe_pipeline);
    [
        deploy.id.to_string(),
        deploy.name.clone(),
        project.label(&deploy.env_id),
        deploy.maker.to_string(),
        expiry,
        deploy_codes::last_use(deploy),
        uses,
        pipeline.unwrap_or_default(),
    ]
}

/// Finds a code's record by the start of its id, or by the code itself.
fn find(project: &Project, client: &Client, typed: &str) -> Result<Deploy> {
    // Someone who finds a leaked code may have only the code, and not its id.
    let id_prefix = match DeployCode::parse(typed) {
        Ok(code) => code.record.to_string(),
        Err(_) => typed.trim().to_lowercase(),
    };
    let deploys = client.deploys(&project.settings.org)?;
    let Some(deploy) = text::by_id_prefix(&deploys, &id_prefix, |deploy| &deploy.id) else {
        return Err(Error::failed(
            "that is not the id of exactly one deploy code that you manage",
            "`cargo capy deploy list` shows them",
        ));
    };
    Ok(deploy.clone())
}

pub(super) fn take(project: &Project, typed: &str) -> Result<()> {
    let client = keys::connect(project)?;
    let org = &project.settings.org;
    // Only this request's failure matters: it explains a caller who is no admin, or a server that is too old.
    client.key_holders(org)?;
    let deploy = find(project, &client, typed)?;
    client.take_deploy(org, &deploy.id)?;
    let code = deploy_codes::describe(project, &deploy);
    shell::status(
        "Took",
        format_args!("{code}; it now lasts as long as you are a member"),
    );
    warn_of_end_date(&client, org);
    if *minter(&deploy) != client.session().email {
        shell::note(format_args!(
            "{} may still have a copy of it",
            minter(&deploy)
        ));
    }
    Ok(())
}

pub(super) fn revoke(project: &Project, typed: &str) -> Result<()> {
    let client = keys::connect(project)?;
    let deploy = find(project, &client, typed)?;
    client.revoke_deploy(&project.settings.org, &deploy.id)?;
    shell::status("Revoked", deploy_codes::describe(project, &deploy));
    if deploy.last_used.is_some() {
        shell::note(format_args!(
            "a runner that has had the key keeps it until `cargo capy env rotate {} --keep-access`",
            deploy.env_id.env
        ));
    }
    Ok(())
}
