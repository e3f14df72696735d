//! `rotate-seed`: moves the whole org to a new phrase.

use std::path::PathBuf;

use clap::Args;

use crate::context::Context;
use crate::engine::deploy_codes;
use crate::engine::rotation::{self, NewSeed};
use crate::engine::sync::{self, Scope};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::options::examples;
use crate::ui::phrase::Destination;
use crate::ui::prompt::{self, Need};
use crate::ui::{codes, questions, shell};
use crate::workspace::ignores::stage_ignore;
use crate::workspace::{Checkout, WorkspaceLock};

pub(crate) const EXAMPLES: &str = examples!["cargo capy rotate-seed --phrase-file ../phrase.txt"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Write the new phrase to this new file, and do not show it
    #[arg(long, value_name = "FILE")]
    phrase_file: Option<PathBuf>,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let checkout = Checkout::open(cx)?;
    let (home, _lock) =
        (cx.home()?, WorkspaceLock::acquire(&checkout.cx, checkout.workspace_dir()));
    let destination = Destination::choose(opts.phrase_file.as_deref())?;
    let access = UnlockedOrg::unlock(&checkout)?;
    if !access.keyring.is_full() {
        return Err(Error::denied(
            "only an owner, with every key, may rotate the seed",
            "ask an owner",
        ));
    }
    // A history that the server altered must not be sealed under the new phrase.
    sync::verify_workspace(&checkout, &access)?;
    let roster = access.client.roster(&access.org)?;

    let tokens = deploy_codes::describe(
        &checkout,
        &deploy_codes::matching(&checkout, &access.client, |_| true)?,
    );
    let seed = NewSeed::generate(home, &access)?;
    let question = "This ends every other device, and every invite, deploy code and key file of the org. Go on?";
    if !prompt::confirm(question, cx.yes, Need::YesInTerminal)? {
        return Err(Error::needs_decision("nothing was changed", ""));
    }
    let inside = destination.within(checkout.workspace_dir());
    stage_ignore(checkout.workspace_dir(), inside.as_deref())?
        .map(|ignore| ignore.commit())
        .transpose()?;

    // The phrase is safe before the server can come to need it.
    destination.deliver(&seed.phrase, cx.yes)?;
    shell::note(
        "keep the old phrase too, until every repository of the org has synced and committed its capy.lock",
    );
    let live = seed.commit(cx, &access)?;
    shell::status(
        "Rotated",
        format_args!("the seed, and re-encrypted {}", text::counted(live.len(), "environment")),
    );

    tokens.iter().for_each(|token| shell::status("Revoked", token));
    let you = access.client.session().email.clone();
    let mut others = rotation::everyone(roster);
    others.retain(|each| each.email != you);
    if !others.is_empty() {
        shell::note(
            "every other key is dead; invite these again, and run `cargo capy device add` for your own machines:",
        );
    }
    others.iter().try_for_each(|teammate| codes::print_invites(&checkout, teammate, &live))?;
    shell::warn(
        "the values themselves are unchanged; change them at their providers, since the old phrase still opens old copies of capy.lock",
    );

    let projects: Vec<_> = checkout.all().into_iter().filter(|each| each.dir().is_dir()).collect();
    rotation::catch_up(
        cx,
        &projects,
        UnlockedOrg { keyring: seed.keyring, ..access },
        Scope::All,
        questions::ask,
    );
    Ok(())
}
