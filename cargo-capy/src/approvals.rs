//! What one command has been allowed to do with guarded environments, and the person whom it asks.
//!
//! A command may unlock several times, so this is kept for the whole process. It is never saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use capy_core::wire::{Action, ApprovalPrompt, Credential};
use capy_core::{EnvId, EnvKeys, OrgId, Passphrase, Phrase};

use crate::error::Result;

/// The person at the terminal, as far as a guard needs them.
pub(crate) trait Approver: Send + Sync {
    /// Whether anybody would see a link.
    fn is_present(&self) -> bool;
    /// Shows where to approve. `what` is the request in words, as in "read production".
    fn show(&self, what: &str, prompt: &ApprovalPrompt);
    /// Reads the passphrase of local mode. `what` is as for [`Approver::show`].
    fn passphrase(&self, what: &str) -> Result<Passphrase>;
    /// Has the person choose the passphrase for the environments that `envs` names.
    fn new_passphrase(&self, envs: &str) -> Result<Passphrase>;
    fn phrases(&self) -> Result<Vec<Phrase>>;
}

/// What a request shows to be let past a guard.
#[derive(Clone)]
pub(crate) enum Warrant {
    /// The secret of an approval.
    Ticket(Credential),
    /// The proof of the phrase, which allows every action.
    Proof(Credential),
}

/// The client's word for what it is doing. It never holds an argument or a variable's name.
#[derive(Clone, Default)]
pub(crate) struct Claim {
    pub(crate) command: String,
    /// What follows the command on the page of an approval, if it copies values.
    pub(crate) copy: String,
    /// The environments, with commas between them.
    pub(crate) envs: String,
    /// The file name of the program that is to get the values.
    pub(crate) program: String,
}

impl Claim {
    /// The words for the audit event of an unlock.
    pub(crate) fn for_unlock(&self) -> String {
        let words = if self.envs.is_empty() {
            self.command.clone()
        } else {
            format!("{} in {}", self.command, self.envs)
        };
        crate::text::as_label(&words)
    }
}

/// One approval that has been redeemed.
pub(crate) struct Granted {
    pub(crate) org: OrgId,
    pub(crate) action: Action,
    pub(crate) ticket: Credential,
    pub(crate) keys: BTreeMap<EnvId, EnvKeys>,
}

#[derive(Default)]
pub(crate) struct Approvals {
    /// `None` where there is nobody to ask.
    pub(crate) approver: Option<Box<dyn Approver>>,
    pub(crate) claim: Claim,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    granted: Vec<Granted>,
    /// In local mode, the passphrase that opened or sealed each environment's box.
    passphrases: BTreeMap<EnvId, Passphrase>,
    /// The environments that an unlock has found to be guarded.
    guarded: BTreeSet<EnvId>,
    /// The environments that the command has named, and is going to read.
    expected: BTreeSet<EnvId>,
    /// Where values go, beyond what the command line says.
    further_copy: String,
}

impl Approvals {
    pub(crate) fn new(approver: Box<dyn Approver>, claim: Claim) -> Self {
        Self {
            approver: Some(approver),
            claim,
            memory: Mutex::default(),
        }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The ticket and the keys of an earlier approval that covers this. Any approval covers a read.
    pub(crate) fn covering(
        &self,
        org: &OrgId,
        action: Action,
        ids: &BTreeSet<EnvId>,
    ) -> Option<(Credential, Vec<EnvKeys>)> {
        let memory = self.memory();
        let granted = memory.granted.iter().rfind(|granted| {
            let allows_action = action == Action::Read || action == granted.action;
            granted.org == *org
                && allows_action
                && ids.iter().all(|id| granted.keys.contains_key(id))
        })?;
        Some((
            granted.ticket.clone(),
            granted.keys.values().cloned().collect(),
        ))
    }

    pub(crate) fn allows_reading(&self, org: &OrgId, id: &EnvId) -> bool {
        let ids = BTreeSet::from([id.clone()]);
        self.covering(org, Action::Read, &ids).is_some()
    }

    pub(crate) fn expect_to_read(&self, id: EnvId) {
        self.memory().expected.insert(id);
    }

    pub(crate) fn name_copy(&self, words: String) {
        self.memory().further_copy = words;
    }

    /// The command, and where it copies values, for the page of an approval.
    pub(crate) fn described(&self) -> String {
        [
            &*self.claim.command,
            &self.claim.copy,
            &self.memory().further_copy,
        ]
        .concat()
    }

    pub(crate) fn expected_reads(&self) -> BTreeSet<EnvId> {
        self.memory().expected.clone()
    }

    pub(crate) fn add(&self, granted: Granted) {
        self.memory().granted.push(granted);
    }

    /// Keeps the approvals for reading alone, once the server has refused one as spent or too old.
    pub(crate) fn give_up_tickets(&self) {
        for granted in &mut self.memory().granted {
            granted.action = Action::Read;
        }
    }

    pub(crate) fn passphrase_of(&self, id: &EnvId) -> Option<Passphrase> {
        self.memory().passphrases.get(id).cloned()
    }

    pub(crate) fn keep_passphrase(&self, id: &EnvId, passphrase: Passphrase) {
        self.memory().passphrases.insert(id.clone(), passphrase);
    }

    /// Whether the last unlock found this environment guarded.
    pub(crate) fn is_guarded(&self, id: &EnvId) -> bool {
        self.memory().guarded.contains(id)
    }

    pub(crate) fn set_guarded(&self, guarded: BTreeSet<EnvId>) {
        self.memory().guarded = guarded;
    }
}
