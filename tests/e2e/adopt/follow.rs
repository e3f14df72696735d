//! Takes the steps that `adopt` printed, as a person would, knowing nothing else.

use crate::harness::*;

/// What `adopt` prints where there is no `.env`. It changes no file, and shows no value.
pub(super) fn advice(repo: &Repo) -> String {
    repo.refuses("adopt", 1).hides("canary").stdout
}

/// Fails on a step that it cannot take.
pub(super) fn follow(repo: &Repo, printed: &str) {
    let lines = printed
        .lines()
        .skip_while(|line| !line.contains(" these in "));
    let mut steps = lines.filter_map(|line| line.strip_prefix("    "));
    while let Some(step) = steps.next() {
        if step == "cargo capy init" {
            // Without a terminal, the phrase has to go to a file.
            repo.capy("init --phrase-file ../phrase").ok();
        } else if let Some(arguments) = step.strip_prefix("cargo capy ") {
            repo.capy(arguments).ok().hides("canary");
        } else if let Some(file) = step.strip_prefix("Delete ") {
            repo.remove(file);
        } else {
            let (file, edit) = step.strip_prefix("In ").unwrap().split_once(", ").unwrap();
            let code = if edit.ends_with(':') {
                &steps.next().unwrap()[4..]
            } else {
                ""
            };
            repo.write(file, edited(&repo.read(file), edit, code));
        }
    }
}

fn edited(text: &str, edit: &str, code: &str) -> String {
    let numbers = |words: &str| {
        Vec::<usize>::from_iter(words.split(' ').filter_map(|word| word.parse().ok()))
    };
    let mut lines = Vec::from_iter(text.lines());
    if edit.starts_with("delete ") {
        for run in edit.split(", then ").map(numbers) {
            lines.drain(run[0] - 1..run[run.len() - 1]);
        }
    } else if edit.starts_with("replace line ") {
        lines[numbers(edit)[0] - 1] = code;
    } else if edit.ends_with("add after the other sources:") {
        let last = lines.iter().rposition(|line| line.contains(".add_source("));
        lines.insert(last.unwrap() + 1, code);
    } else if let Some(rest) = edit.strip_prefix("under ") {
        let (table, _) = rest.split_once(", ").unwrap();
        let header = lines.iter().position(|line| *line == table);
        lines.insert(header.unwrap() + 1, code);
    } else {
        panic!("no way to {edit}");
    }
    lines.join("\n") + "\n"
}

#[track_caller]
pub(super) fn assert_no_secret_is_tracked(repo: &Repo) {
    repo.commit();
    let found = repo.try_git("grep --files-with-matches canary");
    assert_eq!(found.exits(1).stdout, "");
}
