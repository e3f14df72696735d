//! People, records and revisions for the engine's tests. A person is one letter, and a scope is
//! `"*"` or names such as `"dev production"`.

use std::collections::BTreeSet;

use capy_core::wire::{
    Admission, AdmissionKind, Admissions, Deploy, Device, Exposure, Grant, PendingInvite, Role,
    Teammate,
};
use capy_core::{Draft, Email, EnvId, Generation, Keyring, Phrase, RecordId, Revision, Variables};

use crate::engine::trust::{Lines, Team};
use crate::keys::Member;

pub(super) fn email(letter: char) -> Email {
    format!("{letter}@example.com").parse().unwrap()
}

pub(super) fn letters<'a>(emails: impl IntoIterator<Item = &'a Email>) -> String {
    emails
        .into_iter()
        .map(|email| &email.as_str()[..1])
        .collect()
}

fn env(name: &str) -> EnvId {
    EnvId {
        project: "2".repeat(32).parse().unwrap(),
        env: name.parse().unwrap(),
    }
}

pub(super) fn envs(names: &str) -> BTreeSet<EnvId> {
    names.split(' ').map(env).collect()
}

pub(super) fn grant(scope: &str) -> Grant {
    Grant {
        role: Role::Member,
        read_only: false,
        scope: (scope != "*").then(|| envs(scope)),
    }
}

pub(super) fn member(letter: char, scope: &str) -> Teammate {
    Teammate {
        email: email(letter),
        grant: grant(scope),
        joined: 0,
        devices: 0,
        invited_by: None,
        sso: None,
        until: None,
    }
}

pub(super) fn invite(letter: char, scope: &str) -> PendingInvite {
    PendingInvite {
        email: email(letter),
        grant: grant(scope),
        by: email('f'),
        expires: 0,
        until: None,
    }
}

pub(super) fn device(owner: char) -> Device {
    Device {
        id: RecordId::random(),
        email: email(owner),
        name: "laptop".into(),
        created: 0,
    }
}

pub(super) fn deploy(minter: char, env_name: &str) -> Deploy {
    Deploy {
        id: RecordId::random(),
        name: "service".into(),
        env_id: env(env_name),
        maker: email(minter),
        minted_by: Some(email(minter)),
        created: 0,
        expires: None,
        is_expired: false,
        last_used: None,
        uses: 0,
        max_uses: None,
        pipeline: None,
    }
}

/// An empty revision. All of them are under one phrase.
pub(super) fn head(env_name: &str, generation: i64) -> Revision {
    let phrase = Phrase::parse(&format!("{}art", "abandon ".repeat(23))).unwrap();
    let keyring = Keyring::full("1".repeat(32).parse().unwrap(), phrase.master_key());
    let author = Member {
        keyring: &keyring,
        email: &email('f'),
        guards: &Default::default(),
    };
    let generation = Generation::try_from(generation).unwrap();
    let keys = author.keys(&env(env_name), generation).unwrap();
    let draft = Draft {
        parent: None,
        note: author.note(),
        variables: Variables::default(),
    };
    draft.seal(&keys).unwrap().revision().clone()
}

/// The record that a person held the key of `revision`, but not the master key.
pub(super) fn exposure(letter: char, revision: Revision) -> Exposure {
    Exposure {
        email: email(letter),
        revision,
        held_master: false,
        lapsed: None,
    }
}

/// `a>b` is a's invite of b, `a+b` gives b more, and `a!b` vouches for b. The founder is f.
fn admissions(history: &str) -> Vec<Admission> {
    let mut admissions = vec![Admission {
        email: email('f'),
        kind: AdmissionKind::Joined,
        by: None,
    }];
    for step in history.split(' ') {
        let [by, kind, whom] = Vec::from_iter(step.chars())[..] else {
            panic!("{step}")
        };
        let kind = match kind {
            '>' => AdmissionKind::Joined,
            '+' => AdmissionKind::Widened,
            _ => AdmissionKind::Vouched,
        };
        admissions.push(Admission {
            email: email(whom),
            kind,
            by: Some(email(by)),
        });
    }
    admissions
}

/// `history` is written as for [`admissions`].
pub(super) fn lines(history: &str) -> Lines {
    Lines::new(Admissions {
        admissions: admissions(history),
        phrase_maker: None,
    })
}

pub(super) fn lines_with_maker(history: &str, phrase_maker: char) -> Lines {
    Lines::new(Admissions {
        admissions: admissions(history),
        phrase_maker: Some(email(phrase_maker)),
    })
}

pub(super) fn team(history: &str, members: Vec<Teammate>) -> Team {
    Team {
        members,
        invites: Vec::new(),
        lines: lines(history),
    }
}
