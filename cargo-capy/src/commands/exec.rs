//! `exec`, which becomes a program, and the hidden commands that answer a program which asks by itself.
//! Built programs rely on those arguments and that output.

use capy_core::dotenv::Entry;
use capy_core::{Name, Precedence};
use zeroize::Zeroizing;

use crate::checkout::{Checkout, DotenvFile, locate, start_dir};
use crate::cli::{ExecOpts, Global};
use crate::failure::Result;
use crate::leaks::{Needles, redact};
use crate::program::{self, Supply};
use crate::{shell, wait};

pub(super) fn run(global: &Global, opts: &ExecOpts) -> Result<()> {
    let (checkout, declared) = Checkout::open(global)?.for_package(opts.package.as_deref())?;
    if program::is_blank(&checkout)? {
        let folders = shell::list(checkout.all().iter().skip(1).map(Checkout::folder_label));
        shell::warn(format_args!(
            "the workspace's root has no values; pass -p PACKAGE, or run this in {folders}"
        ));
    }
    let matters =
        |name: &Name| declared.as_ref().is_none_or(|declared| declared.contains_key(name));
    let supply =
        Supply::unlock(&checkout, global.env_to_run()?.as_ref(), opts.precedence.get(), matters)?;
    if opts.package.is_none() {
        program::unread_warning(&checkout, &start_dir(global)?, supply.env())
            .iter()
            .for_each(shell::warn);
    }
    let additions = supply.for_program(opts.package.as_deref().zip(declared.as_ref()))?;
    if matches!(&opts.words[..], [cargo, verb, ..] if cargo == "cargo" && crate::cargo::is_verb(verb))
    {
        shell::note(format_args!(
            "every build script sees the values this way; `cargo capy {}` keeps them from those",
            opts.words[1].display()
        ));
    }
    let mut command = program::command(&opts.words)?;
    if !opts.redact {
        match additions.replace_with(&mut command)? {}
    }
    let secrets = supply.secrets(&checkout.settings.public(supply.env()));
    let short = shell::list(
        secrets
            .iter()
            .filter(|(_, text)| (1..redact::SHORTEST).contains(&text.trim().len()))
            .map(|(name, _)| name),
    );
    if !short.is_empty() {
        shell::note(format_args!("too short to mask: {short}"));
    }
    let needles = Needles::new(
        secrets.iter().map(|(name, text)| (name.clone(), text.as_str())),
        redact::SHORTEST,
    );
    additions.apply(&mut command);
    wait::end_like(
        redact::run(command, &needles)
            .map_err(|error| additions.cannot_run(&opts.words[0], &error))?,
    )
}

/// Prints `NAME=value\0` for `capy-runtime`.
pub(super) fn values(global: &Global, names: &[Name]) -> Result<()> {
    let names: std::collections::BTreeSet<&Name> = names.iter().collect();
    let supply = Supply::unlock(
        &Checkout::open(global)?,
        global.env.as_ref(),
        Precedence::Caller,
        |name| names.contains(name),
    )?;
    let pair = |(name, text): (&String, &Zeroizing<String>)| {
        shell::raw(Zeroizing::new([name, "=", text, "\0"].concat()).as_bytes())
    };
    supply.only(|_| true).0.iter().try_for_each(pair)
}

/// Prints `.env.local` for release 0.1 of `capy-runtime`: `NAME=text`, `NAME$template` or `NAME snippet`, each with a NUL.
pub(super) fn overrides(global: &Global) -> Result<()> {
    let file =
        DotenvFile::read(locate(global)?.root.dir().join(".env.local"), ".env.local".into())?;
    for (name, entry) in file.entries() {
        let (kind, text) = match entry {
            Entry::Plain(value) => (if value.is_template() { "$" } else { "=" }, value.expose()),
            Entry::Snippet(snippet) => (" ", snippet.as_str()),
        };
        shell::raw(Zeroizing::new([name.as_str(), kind, text, "\0"].concat()).as_bytes())?;
    }
    Ok(())
}
