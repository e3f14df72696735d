//! Asks the person at the terminal for what a guard takes: an approval, a passphrase or the phrase.

use std::io::{self, IsTerminal};

use capy_core::wire::ApprovalPrompt;
use capy_core::{Passphrase, Phrase};

use super::{browser, phrase, prompt, shell};
use crate::approvals::Approver;
use crate::error::Result;

const MAX_PASSPHRASE_BYTES: usize = 1 << 10;

pub(crate) struct TerminalApprover;

impl Approver for TerminalApprover {
    /// Stdin need not be the terminal, since nothing is read from it: `get A | set B` can be approved.
    fn is_present(&self) -> bool {
        io::stderr().is_terminal() && !prompt::is_in_ci()
    }

    fn show(&self, what: &str, asked: &ApprovalPrompt) {
        let link = url::Url::parse(&asked.url).ok();
        let host = link.as_ref().and_then(url::Url::host_str);
        let place = if host.is_some_and(capy_client::is_loopback) {
            "this machine"
        } else {
            "any device"
        };
        prompt::tell(&format!(
            "To {what}, open this link on {place}, and type the code there:"
        ));
        prompt::tell(&format!("    {}", asked.url));
        prompt::tell(&format!("    {}", asked.code.expose()));
        if asked.people > 1 {
            prompt::tell("It takes two people, so give the link to a teammate too.");
        }
        if self.is_present() {
            browser::open(&asked.url);
        }
    }

    fn passphrase(&self, what: &str) -> Result<Passphrase> {
        let typed = prompt::secret_in_person(
            &format!("Passphrase, to {what} (hidden):"),
            MAX_PASSPHRASE_BYTES,
        )?;
        Ok(Passphrase::typed(&typed))
    }

    fn new_passphrase(&self, envs: &str) -> Result<Passphrase> {
        loop {
            let typed = prompt::secret_in_person(
                &format!("Choose the passphrase of {envs} (hidden):"),
                MAX_PASSPHRASE_BYTES,
            )?;
            let passphrase = match Passphrase::chosen(&typed) {
                Ok(passphrase) => passphrase,
                Err(weak) => {
                    shell::warn(format_args!("{weak}; {}", weak.help()));
                    continue;
                }
            };
            let again = prompt::secret_in_person("Type it again (hidden):", MAX_PASSPHRASE_BYTES)?;
            if again.trim() == typed.trim() {
                return Ok(passphrase);
            }
            shell::warn("the two differ");
        }
    }

    fn phrases(&self) -> Result<Vec<Phrase>> {
        phrase::read()
    }
}
