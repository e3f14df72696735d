//! `env rotate`: gives one environment its next key.

use capy_core::wire::Teammate;
use capy_core::{EnvName, Generation};

use super::rotate_seed::{ATTEMPTS, catch_up, everyone, print_invites, reencrypted};
use super::{deploy, invite};
use crate::access::Access;
use crate::checkout::{Checkout, Exclusive};
use crate::client::Pushed;
use crate::failure::{Exit, Result};
use crate::sync::{Files, Scope};
use crate::{prompt, shell};

pub(super) fn run(checkout: &Checkout, env: &EnvName, yes: bool) -> Result<()> {
    let _exclusive = Exclusive::acquire(checkout.workspace_dir());
    let (access, id) = (checkout.unlock()?, checkout.project_id(env));
    if !access.keyring.is_full() {
        return Err(Exit::Denied.because(
            "an environment's next key takes an admin who is not limited to some environments",
            "ask one",
        ));
    }
    invite::scope_of(checkout, &access, std::slice::from_ref(env))?;
    let tokens = deploy::describe(
        checkout,
        &deploy::matching(checkout, &access.client, |each| each.project_id == id)?,
    );
    let mut limited: Vec<Teammate> = everyone(access.client.roster(&access.org)?);
    limited.retain(|each| each.grant.scope.as_ref().is_some_and(|scope| scope.contains(&id)));
    let question = format!(
        "This ends every key file of {env}, and {}. Go on?",
        shell::counted(tokens.len(), "deploy code")
    );
    if prompt::is_possible() && !yes && !prompt::confirm(&question)? {
        return Err(Exit::NeedsDecision.because("nothing was changed", ""));
    }

    let generation = push(checkout, &access, env)?;
    shell::status(
        "Rotated",
        format_args!("{env} to key generation {generation}, and re-encrypted its values"),
    );
    tokens.iter().for_each(|token| shell::status("Revoked", token));
    if !limited.is_empty() {
        shell::note(format_args!("these hold only the old key of {env}; invite them again:"));
    }
    let live: Vec<_> = access
        .client
        .all_heads(&access.org)?
        .into_iter()
        .filter(|head| !head.removed)
        .map(|head| head.project_id)
        .collect();
    limited.iter().try_for_each(|teammate| print_invites(checkout, teammate, &live))?;
    shell::warn(
        "the values themselves are unchanged; change them at their providers, since the old key still opens old copies of capy.lock and old builds",
    );
    catch_up(std::slice::from_ref(checkout), access, Scope::as_kept(checkout, env));
    Ok(())
}

/// Pushes the head again under the next key. Edits in the working copy cannot hold this up.
fn push(checkout: &Checkout, access: &Access, env: &EnvName) -> Result<Generation> {
    let files = Files::read(checkout, &Scope::Header(env.clone()))?;
    for _ in 0..ATTEMPTS {
        let surveyed = files.survey(checkout, access, false)?;
        let Some((old, head)) =
            surveyed.first().and_then(|env| Some((&env.keys, env.live_head()?)))
        else {
            break;
        };
        let keys = access.keys(&checkout.project_id(env), old.generation().next()?)?;
        if access.client.push(&access.org, &reencrypted(access, head, old, &keys)?, false)?
            == Pushed::Yes
        {
            return Ok(keys.generation());
        }
        shell::status("Retrying", "since somebody else just pushed");
    }
    Err(Exit::Failed
        .because(format!("others kept changing {env}, so it was not rotated"), "run this again"))
}
