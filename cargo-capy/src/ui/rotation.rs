//! Puts the questions of a rotation or a kick to the person at the terminal, and lists what ended.

use std::path::Path;

use capy_core::Phrase;
use capy_core::wire::Deploy;

use crate::engine::passkeys;
use crate::engine::rotation::recipients::{Doubtful, Kept, describe_code};
use crate::engine::rotation::{Dialog, Ending, Outcome, PhrasePlace, TheirCodes};
use crate::engine::sync::Ask;
use crate::engine::{deploy_codes, grants};
use crate::error::Result;
use crate::text;
use crate::ui::phrase::Destination;
use crate::ui::prompt::{self, Need};
use crate::ui::{codes, questions, shell};
use crate::workspace::Project;

/// Answers from the terminal, or from `--yes` and `--phrase-file`.
pub(crate) struct TerminalDialog<'a> {
    project: &'a Project,
    phrase_file: Option<&'a Path>,
}

impl<'a> TerminalDialog<'a> {
    pub(crate) fn new(project: &'a Project, phrase_file: Option<&'a Path>) -> Self {
        Self {
            project,
            phrase_file,
        }
    }

    fn is_interactive(&self) -> bool {
        !self.project.cx.yes && prompt::is_possible()
    }

    /// Only a person vouches. With `--yes` or in a script, what a leaver brought in is left out.
    fn ask_to_vouch(&self, question: &str) -> Result<bool> {
        if !self.is_interactive() {
            return Ok(false);
        }
        prompt::confirm_in_person(question)
    }

    fn show_recipients(&self, kept: &Kept<'_>) {
        prompt::tell("These get the new keys:");
        for device in &kept.devices {
            let id = deploy_codes::short_id(&device.id);
            let added = text::time(device.created);
            let envs = grants::spell_out(self.project, kept.scopes.get(&device.email));
            prompt::tell(&format!(
                "  {} ({id}) of {}, added {added}, for {envs}",
                device.name, device.email
            ));
        }
        for passkey in &kept.passkeys {
            prompt::tell(&format!(
                "  {}, which stays active",
                passkeys::describe(passkey)
            ));
        }
        for deploy in &kept.deploys {
            prompt::tell(&format!("  {}", describe_code(self.project, deploy)));
        }
    }
}

impl Dialog for TerminalDialog<'_> {
    fn vouch_for_person(&self, person: &Doubtful) -> Result<bool> {
        let who = person.describe();
        self.ask_to_vouch(&format!(
            "A leaver may have invited themselves. Do you know {who}?"
        ))
    }

    fn vouch_for_code(&self, deploy: &Deploy) -> Result<bool> {
        let code = describe_code(self.project, deploy);
        self.ask_to_vouch(&format!(
            "Each copy of a code that you keep gets the new key too. Keep {code}?"
        ))
    }

    fn confirm_recipients(&self, action: &str, kept: &Kept<'_>) -> Result<bool> {
        let yes = self.project.cx.yes;
        if !yes {
            self.show_recipients(kept);
        }
        let question = format!("{action}, and keep {}?", kept.counted());
        prompt::confirm(&question, yes, Need::Yes)
    }

    fn confirm_ending(&self, ending: Ending<'_>) -> Result<bool> {
        let yes = self.project.cx.yes;
        match ending {
            Ending::Seed => {
                let question = "This ends every other device, and every invite, deploy code and key file of the org. Go on?";
                prompt::confirm(question, yes, Need::YesInTerminal)
            }
            Ending::Env { name, codes } => {
                let codes = text::counted(codes, "deploy code");
                let question = format!("This ends every key file of {name}, and {codes}. Go on?");
                prompt::confirm(&question, yes, Need::YesInTerminal)
            }
            // `recover` may have read the phrases from a pipe.
            Ending::LostRotation => {
                let question = "The server has lost the rotation to the first phrase, if that is the newest. Repeat it, and end every other device and deploy code?";
                prompt::confirm(question, yes, Need::YesBesidePipe)
            }
        }
    }

    fn choose_for_codes(&self) -> Result<Option<TheirCodes>> {
        if !self.is_interactive() {
            return Ok(Some(TheirCodes::Revoke));
        }
        let question = "What uses them stops working. Revoke them?";
        match prompt::choose(question, &["revoke", "keep", "cancel"])? {
            "revoke" => Ok(Some(TheirCodes::Revoke)),
            "keep" => Ok(Some(TheirCodes::Keep)),
            _ => Ok(None),
        }
    }

    fn choose_phrase_place(&self) -> Result<PhrasePlace> {
        let Destination(place) = Destination::choose(self.phrase_file)?;
        Ok(place)
    }

    fn deliver_phrase(&self, phrase: &Phrase, place: PhrasePlace) -> Result<()> {
        Destination(place).deliver(phrase, self.project.cx.yes)
    }

    fn sync_questions(&self) -> Ask {
        questions::ask
    }
}

/// Lists the deploy codes that a rotation ended. If it ended people's access too, it prints
/// `heading`, and then the commands that invite them again.
pub(crate) fn print_ended(project: &Project, outcome: &Outcome, heading: &str) -> Result<()> {
    let ended = &outcome.ended;
    for deploy in &ended.deploys {
        shell::status("Revoked", deploy_codes::describe(project, deploy));
    }
    if !ended.people.is_empty() {
        shell::note(heading);
    }
    codes::print_invites(project, &ended.people, &outcome.live)
}
