//! What a runner does with a code, besides reading values: `deploy bootstrap` and `sync --locked`.

use capy_client::{DeploySession, GivenCode};
use capy_core::dotenv::Entry;
use capy_core::workspace::Section;
use capy_core::{DeployCode, EnvKeys, EnvName, KeyFile};

use super::key_file::{KeySlot, keep_out_of_images};
use crate::checkout::{Checkout, LockFile, ignore_all_in};
use crate::failure::{Exit, Result};
use crate::holder::fitting_code;
use crate::reading::live_section;
use crate::{files, given_code, shell};

fn code_and_section(
    checkout: &Checkout,
    given: &GivenCode,
    named: Option<&EnvName>,
) -> Result<(Checkout, DeployCode, Section)> {
    // From the workspace's root, the code says which project is meant.
    let named_by_code = checkout.sibling(&given.read()?.project_id.project);
    let checkout = named_by_code.filter(|_| checkout.is_root()).unwrap_or_else(|| checkout.clone());
    let code = fitting_code(&checkout, given, named)?;
    let section = live_section(checkout.lock()?, &code.project_id.env)?;
    Ok((checkout, code, section))
}

pub(super) fn bootstrap(checkout: &Checkout, named: Option<&EnvName>) -> Result<()> {
    let given = given_code::get().ok_or_else(|| {
        Exit::Denied.because(
            "bootstrapping takes a code, and CAPY_DEPLOY_CODE is not set",
            "give this step the secret; `cargo capy deploy mint --env NAME` makes a code",
        )
    })?;
    let (checkout, code, section) = code_and_section(checkout, given, named)?;
    let (dir, env) = (checkout.dir().join(".capy"), &code.project_id.env);
    if dir.is_symlink() {
        return Err(
            Exit::Failed.because(".capy is a link, so the key could end up anywhere", "remove it")
        );
    }

    // All that can fail here comes before the request, which may spend the code's only use.
    files::create_private_dir(&dir)?;
    ignore_all_in(&dir)?;
    let slot = KeySlot::prepare(&checkout.dir().join(KeyFile::DEFAULT_PATH))?;
    keep_out_of_images(checkout.workspace_dir(), "**/.capy")?;

    let runner = DeploySession::unlock(&code)?;
    let Ok(keys) = EnvKeys::opening(runner.key().clone(), section.revision()) else {
        runner.head(section.revision())?;
        return Err(Exit::Failed.because(
            format!("capy.lock is from before {env} got its present key"),
            "have a member run `cargo capy sync`, and commit capy.lock",
        ));
    };
    LockFile::verify(&section, &keys)?;
    slot.fill(keys.current())?;
    shell::status(
        "Wrote",
        format_args!("the key of {env} to {}", checkout.shown(KeyFile::DEFAULT_PATH)),
    );
    shell::note(format_args!(
        "later steps need neither the code nor the server; only `cargo capy env rotate {env}` ends this key"
    ));
    Ok(())
}

/// `sync --locked` with a code. It writes nothing.
pub(crate) fn check_lock(
    checkout: &Checkout,
    given: &GivenCode,
    named: Option<&EnvName>,
) -> Result<()> {
    let (checkout, code, section) = code_and_section(checkout, given, named)?;
    let (env, locked) = (&code.project_id.env, section.revision());
    let file = checkout.working_copy(env)?;
    let (keys, head) = DeploySession::unlock(&code)?.head(locked)?;
    let verified = LockFile::verify(&section, &keys)?;

    let help = "have a member run `cargo capy sync`, and commit capy.lock";
    if head != *locked {
        let cause = format!(
            "capy.lock is behind the server: it has {env} at revision {}, and the server at {}",
            locked.seq, head.seq
        );
        return Err(Exit::Failed.because(cause, help));
    }
    let is_edit = |(name, entry): &(_, &Entry)| matches!(entry, Entry::Plain(value) if verified.variables().values().get(*name) != Some(value));
    let edits = shell::list(file.entries().iter().filter(is_edit).map(|(name, _)| name));
    if !edits.is_empty() {
        return Err(
            Exit::Failed.because(format!("{} has changes to push: {edits}", file.name), help)
        );
    }
    shell::status(
        "Fresh",
        format_args!("capy.lock has {env} at the server's revision {}", head.seq),
    );
    Ok(())
}
