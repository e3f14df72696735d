//! Has the person who rotates confirm who gets the new keys.

use super::dialog::Dialog;
use super::recipients::{Doubtful, Kept, Recipients, describe_code};
use super::target::Target;
use crate::engine::deploy_codes;
use crate::error::{Error, Result};
use crate::sys::os;
use crate::workspace::Project;

/// Recipients that the caller has said yes to. Only these can be handed new keys.
pub(super) struct ConfirmedRecipients(Recipients);

impl ConfirmedRecipients {
    /// Asks about each person and code in doubt, warns of those that stay so, and then asks about
    /// the whole list. `action` starts that last question, as in "Rotate production".
    pub(super) fn ask(
        project: &Project,
        mut recipients: Recipients,
        action: &str,
        dialog: &dyn Dialog,
    ) -> Result<Self> {
        warn_of_what_cannot_follow(project);
        // A yes for a person also settles their codes, so the people come first.
        ask_about_people(&mut recipients, dialog)?;
        ask_about_codes(&mut recipients, dialog)?;
        for person in recipients.doubtful_people() {
            warn_of_person(project, recipients.target(), &person);
        }
        warn_of_codes(project, &recipients);
        if !dialog.confirm_recipients(action, &recipients.kept())? {
            return Err(Error::needs_decision(
                "handing keys over takes a yes, so nothing was changed",
                "pass --yes; `cargo capy device revoke` and `deploy revoke` end what you do not know",
            ));
        }
        Ok(Self(recipients))
    }

    pub(super) fn kept(&self) -> Kept<'_> {
        self.0.kept()
    }
}

fn warn_of_what_cannot_follow(project: &Project) {
    let programs = if project.may_embed() {
        "cargo-capy 0.1.0, or `load_latest()` in a program that was built with it"
    } else {
        "cargo-capy 0.1.0"
    };
    project.cx.warn(format_args!(
        "key files cannot follow a rotation, and neither can {programs}; `cargo capy audit --action key-file` shows who wrote key files"
    ));
}

/// Asks in the order in which they joined, because a yes for one person also settles those whom
/// they invited.
fn ask_about_people(recipients: &mut Recipients, dialog: &dyn Dialog) -> Result<()> {
    let mut people = recipients.doubtful_people();
    people.retain(|person| person.needs_hand_over);
    people.sort_by_key(|person| person.member.joined);
    let mut trusted = recipients.trusted_people();
    for person in people {
        let email = &person.member.email;
        if !trusted.contains(email) && dialog.vouch_for_person(&person)? {
            recipients.vouch_for_person(email.clone());
            trusted = recipients.trusted_people();
        }
    }
    Ok(())
}

fn ask_about_codes(recipients: &mut Recipients, dialog: &dyn Dialog) -> Result<()> {
    for deploy in recipients.doubtful_deploys() {
        if dialog.vouch_for_code(&deploy)? {
            recipients.vouch_for_record(deploy.id);
        }
    }
    Ok(())
}

fn warn_of_person(project: &Project, target: &Target, person: &Doubtful) {
    let cx = &project.cx;
    let who = person.describe();
    let email = os::quoted(person.member.email.as_str());
    if person.needs_hand_over {
        cx.warn(format_args!(
            "{who}, stays a member but gets no new key; pass `--keep {email}` if you know them, and kick them otherwise"
        ));
    } else if person.member.grant.scope.is_none() && matches!(target, Target::Envs(_)) {
        cx.warn(format_args!(
            "{who}, holds the master key, which gives the new keys too; kick them with --rotate unless you know them"
        ));
    } else {
        cx.warn(format_args!(
            "{who}, stays a member; pass `--keep {email}` if you know them, and kick them otherwise"
        ));
    }
}

fn warn_of_codes(project: &Project, recipients: &Recipients) {
    if recipients.keeps_only_named_codes() {
        for deploy in recipients.doubtful_deploys() {
            project.cx.warn(format_args!(
                "this ends {}; pass `--keep {}` if you know what uses it",
                describe_code(project, &deploy),
                deploy_codes::short_id(&deploy.id)
            ));
        }
        return;
    }
    for deploy in recipients.doubtful_deploys() {
        project.cx.warn(format_args!(
            "this ends {}; mint another first, or pass `--keep {}` if they have no copy",
            describe_code(project, &deploy),
            deploy_codes::short_id(&deploy.id)
        ));
    }
    for deploy in recipients.vouched_deploys() {
        project.cx.warn(format_args!(
            "whoever has a copy of {}, gets the new key too; replace it soon",
            describe_code(project, deploy)
        ));
    }
}
