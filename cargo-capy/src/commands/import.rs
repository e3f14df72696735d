//! `import`: adds the values that another tool printed.

use std::io::{IsTerminal, Read};
use std::path::Path;

use capy_core::{MAX_FILE_BYTES, Values};
use zeroize::Zeroizing;

use crate::checkout::Checkout;
use crate::cli::{Global, ImportOpts};
use crate::difference::{self, Kind};
use crate::failure::{Exit, Failure, Result};
use crate::{exchange, given_code, history, prompt, shell, sync};

/// Any kind of file will do, since `<(sops decrypt …)` is a pipe.
fn read(file: Option<&Path>) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |error| Failure::io("read", file.unwrap_or(Path::new("standard input")), &error);
    let input: Box<dyn Read> = match file {
        Some(file) => Box::new(std::fs::File::open(file).map_err(failed)?),
        None if std::io::stdin().is_terminal() => {
            return Err(
                Exit::Usage.because("there is nothing to import", "name a file, or pipe one in")
            );
        }
        None => Box::new(std::io::stdin()),
    };
    let mut bytes = Zeroizing::new(Vec::with_capacity(1 << 20));
    input.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(failed)?;
    match bytes.len() > MAX_FILE_BYTES {
        true => Err(Exit::Failed
            .because("the input passes the limit of 16 MiB", "check that it is the right file")),
        false => Ok(bytes),
    }
}

pub(super) fn run(global: &Global, opts: &ImportOpts) -> Result<()> {
    let (checkout, env) = (Checkout::open(global)?, global.env_or_dev());
    given_code::refuse_push(Some(&checkout.settings.org))?;
    let file = opts.file.as_deref().filter(|file| *file != Path::new("-"));
    let imported = exchange::read(&read(file)?, exchange::Origin { file, env: &env }, opts.format)?;

    let access = checkout.unlock()?;
    let is_new = env.is_dev()
        && !access.client.heads(&access.org, &checkout.settings.project)?.contains_key(&env);
    let present = if is_new {
        Values::new()
    } else {
        history::head(&checkout, &access, &env)?.variables().values().clone()
    };
    let mut differences = difference::between(&present, &imported);
    let kept = shell::list(difference::names(&differences, Kind::Changed));
    if opts.keep_existing && !kept.is_empty() {
        shell::note(format_args!("keeping the present values of {kept}, which differ"));
    }
    differences.retain(|each| {
        each.kind() == Kind::Added || (each.kind() == Kind::Changed && !opts.keep_existing)
    });
    if differences.is_empty() {
        shell::status(
            "Fresh",
            format_args!("{env} already has all {} of the names", imported.len()),
        );
        return Ok(());
    }
    differences.iter().try_for_each(shell::line)?;
    if opts.dry_run {
        shell::status("Dry run", "nothing was pushed");
        return Ok(());
    }
    let overwritten = difference::names(&differences, Kind::Changed);
    let what = format!("{} in {env}", shell::list(&overwritten));
    if !overwritten.is_empty()
        && !global.yes
        && !prompt::confirm_beside_pipe(&format!("Overwrite {what}?"))?
    {
        return Err(Exit::NeedsDecision.because(
            format!("this would overwrite {what}, so nothing was pushed"),
            "pass --yes to overwrite, or --keep-existing to add only the new names",
        ));
    }
    sync::push_reviewed(
        &checkout,
        Some(access),
        &env,
        &differences,
        opts.message.text.clone(),
        global.yes,
    )?;
    if let Some(file) = file.filter(|file| {
        file.is_file()
            && file.canonicalize().ok() != checkout.working_copy_path(&env).canonicalize().ok()
    }) {
        shell::warn(format_args!("{} still holds the plaintext; delete it", file.display()));
    }
    Ok(())
}
