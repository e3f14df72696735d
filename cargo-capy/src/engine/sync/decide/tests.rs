//! Decisions on revisions that were made in memory, with no terminal and no server.

use std::path::Path;
use std::sync::Arc;

use capy_core::merge::open_working_copy;
use capy_core::{EnvName, Generation, Values};

use super::{Answer, Decider, Question};
use crate::context::Context;
use crate::engine::sync::samples::{self, seal, values};
use crate::engine::sync::{AlreadyPushed, Env, Intent, Request, Scope};
use crate::error::{Error, ErrorKind};
use crate::keys::Member;
use crate::report::{Notice, Reporter};
use crate::workspace::Project;

struct MustStaySilent;

impl Reporter for MustStaySilent {
    fn report(&self, notice: Notice) {
        panic!("deciding reported {notice:?}");
    }
}

fn project_in(dir: &Path) -> Project {
    let org = "1".repeat(32);
    let project = "2".repeat(32);
    let manifest =
        format!("[workspace]\n[workspace.metadata.capy]\norg = '{org}'\nproject = '{project}'\n");
    std::fs::write(dir.join("Cargo.toml"), manifest).unwrap();
    let cx = Context {
        approvals: Default::default(),
        manifest_path: Some(dir.join("Cargo.toml")),
        envs: Vec::new(),
        yes: false,
        home: None,
        reporter: Arc::new(MustStaySilent),
    };
    Project::open(&cx).unwrap()
}

/// The three sides of `dev`. A bare name in `local` stands for the snippet that the base has.
struct Sides {
    base: &'static str,
    local: &'static str,
    server: &'static str,
}

struct Decided {
    asked: Vec<Question>,
    warnings: Vec<String>,
    /// What the environment ends up with, and whether that takes a push.
    result: Result<(Values, bool), Error>,
}

fn request(intent: Intent) -> Request {
    Request::without_yes(Scope::All, intent, |_| {
        panic!("deciding asked a question itself")
    })
}

/// Decides, and gives `answer` to every question that comes back.
fn decide(sides: &Sides, request: &Request, answer: Option<Answer>) -> Decided {
    let dir = tempfile::tempdir().unwrap();
    let project = project_in(dir.path());
    let name = EnvName::dev();
    let keyring = samples::keyring();
    let member = Member {
        keyring: &keyring,
        email: &"ann@example.com".parse().unwrap(),
        guards: &Default::default(),
    };
    let keys = member
        .keys(&project.env_id(&name), Generation::FIRST)
        .unwrap();
    let base = seal(&keys, None, sides.base, member.note());
    let head = seal(&keys, Some(&base), sides.server, member.note());
    let line = |word: &str| {
        if word.contains('=') {
            format!("{word}\n")
        } else {
            format!("{word}={}\n", base.variables().snippets()[word])
        }
    };
    let text: String = sides.local.split_whitespace().map(line).collect();
    std::fs::write(dir.path().join(".env"), text).unwrap();
    let copy = project.working_copy(&name).unwrap();
    let local = open_working_copy(copy.entries(), Some(base.variables()), &keys);
    let envs = [Env {
        copy: Some(&copy),
        local: Some(local),
        base: Some(base),
        head: Some(head),
        ..samples::empty_dev(keys)
    }];

    let mut answers = Vec::new();
    let mut asked = Vec::new();
    let mut decision = loop {
        let decider = Decider::new(&project, member, request, &answers);
        let decision = decider.decide(&envs, &AlreadyPushed::new());
        let question = decision.unasked(&answers).cloned();
        asked.extend(question.clone());
        match question.zip(answer) {
            Some(answered) => answers.push(answered),
            None => break decision,
        }
    };
    let warnings = std::mem::take(&mut decision.warnings);
    let result = decision.finish(request).map(|(outcomes, _)| {
        (
            outcomes[0].result.variables().values().clone(),
            outcomes[0].is_push,
        )
    });
    Decided {
        asked,
        warnings,
        result,
    }
}

impl Decided {
    #[track_caller]
    fn pushes(self, expected: &str) {
        assert_eq!(self.result.unwrap(), (values(expected), true));
    }

    #[track_caller]
    fn only_pulls(self, expected: &str) {
        assert_eq!(self.result.unwrap(), (values(expected), false));
    }

    #[track_caller]
    fn stops(self, kind: ErrorKind) -> Error {
        let error = self.result.unwrap_err();
        assert_eq!(error.kind, kind, "{error:?}");
        error
    }
}

const CONFLICT: Sides = Sides {
    base: "A=1 B=1",
    local: "A=ours B",
    server: "A=theirs B=1",
};
const REMOVAL: Sides = Sides {
    base: "A=1 B=1",
    local: "B",
    server: "A=1 B=1",
};
const RISK: Sides = Sides {
    base: "A=1",
    local: "A",
    server: "A=1 LD_PRELOAD=evil.so",
};

#[test]
fn edits_to_different_names_merge_without_a_question() {
    let sides = Sides {
        base: "A=1 B=1",
        local: "A=2 B C=new",
        server: "A=1 B=2",
    };
    let decided = decide(&sides, &request(Intent::Sync), None);
    assert!(decided.asked.is_empty());
    decided.pushes("A=2 B=2 C=new");
}

#[test]
fn a_conflict_comes_back_as_a_question_with_both_values() {
    let decided = decide(&CONFLICT, &request(Intent::Sync), None);
    let [
        Question::Conflict {
            name,
            ours: Some(ours),
            theirs: Some(theirs),
            ..
        },
    ] = &decided.asked[..]
    else {
        panic!("expected one conflict")
    };
    assert_eq!(
        (name.as_str(), ours.text().unwrap(), theirs.text().unwrap()),
        ("A", "ours", "theirs")
    );
    let error = decided.stops(ErrorKind::NeedsDecision);
    assert_eq!(
        error.details,
        ["conflict: A in dev has one value here and another on the server"]
    );
}

#[test]
fn either_answer_settles_a_conflict() {
    decide(&CONFLICT, &request(Intent::Sync), Some(Answer::Yes)).pushes("A=ours B=1");
    decide(&CONFLICT, &request(Intent::Sync), Some(Answer::No)).only_pulls("A=theirs B=1");
}

#[test]
fn a_flag_settles_a_conflict_and_yes_does_not() {
    let mut request = Request {
        yes: true,
        ..request(Intent::Sync)
    };
    decide(&CONFLICT, &request, None).stops(ErrorKind::NeedsDecision);
    request.options.ours.push("A".parse().unwrap());
    decide(&CONFLICT, &request, None).pushes("A=ours B=1");
}

#[test]
fn a_removed_line_deletes_for_everyone_only_after_a_yes() {
    let mut request = request(Intent::Sync);
    decide(&REMOVAL, &request, None).stops(ErrorKind::NeedsDecision);
    decide(&REMOVAL, &request, Some(Answer::No)).only_pulls("A=1 B=1");
    decide(&REMOVAL, &request, Some(Answer::Yes)).pushes("B=1");
    request.options.prune = true;
    decide(&REMOVAL, &request, None).pushes("B=1");
}

#[test]
fn a_no_to_a_harmful_value_stops_the_run_and_is_asked_once() {
    let refused = decide(&RISK, &request(Intent::Sync), Some(Answer::No));
    assert_eq!(refused.asked.len(), 1);
    refused.stops(ErrorKind::NeedsDecision);
    decide(&RISK, &request(Intent::Sync), Some(Answer::Yes)).only_pulls("A=1 LD_PRELOAD=evil.so");
}

#[test]
fn yes_turns_the_question_about_a_harmful_value_into_a_warning() {
    let decided = decide(
        &RISK,
        &Request {
            yes: true,
            ..request(Intent::Sync)
        },
        None,
    );
    assert!(decided.asked.is_empty() && decided.warnings.concat().contains("LD_PRELOAD"));
    decided.only_pulls("A=1 LD_PRELOAD=evil.so");
}

#[test]
fn one_error_lists_all_that_is_open() {
    let sides = Sides {
        base: "A=1 B=1 C=1",
        local: "A=2 C",
        server: "A=3 B=1 C=1",
    };
    let error = decide(&sides, &request(Intent::Sync), None).stops(ErrorKind::NeedsDecision);
    assert_eq!(error.details.len(), 2, "{error:?}");
    assert!(error.help.contains("--ours") && error.help.contains("--prune"));
}

#[test]
fn a_pull_and_a_set_leave_other_edits_unpushed() {
    let sides = Sides {
        base: "A=1 B=1",
        local: "A=edit B",
        server: "A=1 B=2",
    };
    decide(&sides, &request(Intent::Pull), None).only_pulls("A=1 B=2");
    let changes = values("C=set")
        .into_iter()
        .map(|(name, value)| (name, Some(value)))
        .collect();
    let set = request(Intent::Set {
        changes,
        reviewed: None,
    });
    decide(&sides, &set, None).pushes("A=1 B=2 C=set");
}

#[test]
fn a_damaged_snippet_is_never_pushed_as_a_value() {
    let local = "A=capy:aaaaa:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    let sides = Sides {
        base: "A=1",
        local,
        server: "A=1",
    };
    let request = Request {
        yes: true,
        ..request(Intent::Sync)
    };
    decide(&sides, &request, Some(Answer::Yes)).stops(ErrorKind::Integrity);
}

/// A request to set `A` to `new`, from somebody who was shown that it replaces `1`.
fn reviewed_set() -> Request {
    let changes = |text| {
        let values = values(text).into_iter();
        values.map(|(name, value)| (name, Some(value))).collect()
    };
    request(Intent::Set {
        changes: changes("A=new"),
        reviewed: Some(changes("A=1")),
    })
}

#[test]
fn a_reviewed_change_overwrites_only_the_value_that_was_shown() {
    let decided = |local, server| {
        let sides = Sides {
            base: "A=1",
            local,
            server,
        };
        decide(&sides, &reviewed_set(), None)
    };
    decided("A", "A=1").pushes("A=new");
    decided("A", "A=new").only_pulls("A=new");
    let after_push = decided("A", "A=2").stops(ErrorKind::NeedsDecision);
    assert_eq!(after_push.details, ["somebody has just changed A in dev"]);
    let after_edit = decided("A=edit", "A=1").stops(ErrorKind::NeedsDecision);
    assert_eq!(after_edit.details, [".env has an unsynced edit of A"]);
}

#[test]
fn a_file_that_looks_like_an_old_backup_is_pushed_only_after_a_yes() {
    let sides = Sides {
        base: "A=2 B=2",
        local: "A=1 B=1",
        server: "A=2 B=2",
    };
    decide(&sides, &request(Intent::Sync), Some(Answer::No)).stops(ErrorKind::NeedsDecision);
    decide(&sides, &request(Intent::Sync), Some(Answer::Yes)).pushes("A=1 B=1");
}

#[test]
fn deleting_a_name_that_no_side_has_fails() {
    let unset = request(Intent::Set {
        changes: [("TYPO".parse().unwrap(), None)].into(),
        reviewed: None,
    });
    let error = decide(&REMOVAL, &unset, None).stops(ErrorKind::Failed);
    assert_eq!(error.cause, "dev has no variable named TYPO");
}

#[test]
fn an_environment_that_exists_cannot_be_added() {
    let error = decide(&REMOVAL, &request(Intent::Add), None).stops(ErrorKind::Failed);
    assert_eq!(error.cause, "the environment dev already exists");
}
