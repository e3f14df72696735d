use std::process::Command;

use capy_core::text::Encoding;
use capy_core::workspace::Lockfile;
use capy_core::*;

use crate::fixture::*;

fn lockfile_of(revisions: &[&VerifiedRevision]) -> Lockfile {
    let sections = revisions
        .iter()
        .map(|r| (r.revision().env_id.env.clone(), r.to_section()));
    Lockfile {
        org: org(),
        project: project(),
        sections: sections.collect(),
    }
}

const SAMPLE: [(&str, &str); 3] = [("A", "1"), ("app.db-host", "h"), ("URL", "${A}:${HOME}")];

#[test]
fn lock_reads_back_however_it_was_saved() {
    let lockfile = lockfile_of(&[&commit(&dev_keys(), None, &SAMPLE)]);
    let text = lockfile.to_string();
    assert!(text.contains("URL = [\"A\", \"HOME\"]"));
    for text in [
        text.clone(),
        text.replace('\n', "\r\n"),
        text.replace('\n', " \n\n"),
        text.trim().into(),
    ] {
        for encoding in [Encoding::Utf8, Encoding::Utf8Bom, Encoding::Utf16Le] {
            assert_eq!(
                Lockfile::parse(&encoding.encode(&text)).as_ref(),
                Ok(&lockfile)
            );
        }
    }
}

#[test]
fn lock_has_version_2_only_with_a_guarded_section() {
    let dev = commit(&dev_keys(), None, &SAMPLE);
    let plain = lockfile_of(&[&dev]).to_string();
    assert!(Lockfile::glimpse_first_version(&plain));
    assert!(!plain.contains("guarded"));

    let keys = guarded_keys(&Phrase::generate(), 2);
    let lockfile = lockfile_of(&[&dev, &commit(&keys, None, &SAMPLE)]);
    let text = lockfile.to_string();
    assert_eq!(text.lines().nth(1), Some("version = 2"));
    assert!(!Lockfile::glimpse_first_version(&text));
    assert_eq!(Lockfile::parse(text.as_bytes()).as_ref(), Ok(&lockfile));
    let production = env_id("production").env;
    assert!(lockfile.sections[&production].verify(&keys).is_ok());

    let lowered = text.replace("version = 2", "version = 1");
    let error = Lockfile::parse(lowered.as_bytes()).unwrap_err().to_string();
    assert!(error.contains("takes `version = 2`"), "{error}");

    // Without its label the section reads, and then names a key that did not seal it.
    let unlabelled = Lockfile::parse(lowered.replace("guarded = true\n", "").as_bytes()).unwrap();
    let error = unlabelled.sections[&production].verify(&keys).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Integrity);
}

#[test]
fn old_snippet_cannot_be_put_back_without_a_key() {
    let keys = dev_keys();
    let old = commit(&keys, None, &SAMPLE);
    let new = commit(&keys, Some(&old), &[("A", "2")]);
    let snippet = |revision: &VerifiedRevision| revision.variables().snippets()["A"].to_string();
    let swapped = lockfile_of(&[&new])
        .to_string()
        .replace(&snippet(&new), &snippet(&old));
    assert_eq!(
        Lockfile::parse(swapped.as_bytes()).unwrap_err().kind(),
        ErrorKind::Integrity
    );

    // With the blob id recomputed it reads, and the seal gives it away.
    let mended = swapped.replace(new.revision().blob.as_str(), old.revision().blob.as_str());
    let lockfile = Lockfile::parse(mended.as_bytes()).unwrap();
    assert_eq!(
        lockfile.sections[&EnvName::dev()]
            .verify(&keys)
            .unwrap_err()
            .kind(),
        ErrorKind::Integrity
    );
}

#[test]
fn each_fault_is_named() {
    let keys = dev_keys();
    let text = lockfile_of(&[&commit(&keys, None, &SAMPLE)]).to_string();
    let faults = [
        (text.replace("\nA = ", "\nB = "), "wrong resource id"),
        (text.replace("version = 1", "version = 4"), "newer release"),
        (
            text.replace("\nA = \"capy:", "\nA = \"capy"),
            "damaged snippet",
        ),
        (text.replace("seq = 1", "seq = -1"), "out of range"),
        (text[..text.len() - 4].to_owned(), "not valid TOML"),
        (format!("<<<<<<< HEAD\n{text}"), "unresolved merge"),
        (String::new(), "`version` is missing"),
    ];
    for (text, cause) in faults {
        let error = Lockfile::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{cause}: {error}");
    }
    let references =
        Lockfile::parse(text.replace("[\"A\", \"HOME\"]", "[\"A\"]").as_bytes()).unwrap();
    assert!(references.sections[&EnvName::dev()].verify(&keys).is_err());
}

#[test]
fn higher_seq_wins_each_environment_after_a_real_merge() {
    let keyring = keyring();
    let chain = |env| {
        let keys = keys_of(&keyring, env, 1);
        let first = commit(&keys, None, &SAMPLE);
        let second = commit(&keys, Some(&first), &[("A", "2")]);
        let third = commit(&keys, Some(&second), &[("URL", "3")]);
        [first, second, third]
    };
    let (dev, production) = (chain("dev"), chain("production"));
    let dir = tempfile::tempdir().unwrap();
    for (file, d, p) in [("base", 0, 0), ("ours", 2, 1), ("theirs", 1, 2)] {
        std::fs::write(
            dir.path().join(file),
            lockfile_of(&[&dev[d], &production[p]]).to_string(),
        )
        .unwrap();
    }
    for style in ["--no-diff3", "--diff3", "--zdiff3"] {
        let arguments = ["merge-file", "-p", style, "ours", "base", "theirs"];
        let merged = Command::new("git")
            .args(arguments)
            .current_dir(&dir)
            .output()
            .unwrap()
            .stdout;
        assert!(Lockfile::has_merge_markers(&merged), "{style}");
        assert_eq!(
            Lockfile::settle_markers(&merged),
            Ok(lockfile_of(&[&dev[2], &production[2]])),
            "{style}"
        );
    }
}

/// The text of a lockfile that is read in many pieces, with cuts among its secrets and its references.
fn large_lockfile() -> Lockfile {
    let names = Vec::from_iter((0..3000).map(|at| format!("A_RATHER_LONG_NAME_FOR_VARIABLE_{at}")));
    let template = "${HOME}:${ANOTHER_RATHER_LONG_NAME}";
    let variables = Vec::from_iter(names.iter().map(|name| (name.as_str(), template)));
    let guarded = commit(&guarded_keys(&Phrase::generate(), 2), None, &SAMPLE);
    lockfile_of(&[&commit(&dev_keys(), None, &variables), &guarded])
}

#[test]
fn large_lock_reads_back_and_a_fault_in_it_is_named_with_its_line() {
    let lockfile = large_lockfile();
    let text = lockfile.to_string();
    assert!(text.len() > 512 << 10);
    for text in [text.clone(), text.replace('\n', "\r\n")] {
        assert!(Lockfile::parse(text.as_bytes()).as_ref() == Ok(&lockfile));
    }

    let lines = Vec::from_iter(text.lines());
    for (line, fault) in [(2900, "not = toml"), (2900, lines[20]), (5900, "A = 1")] {
        let mut edited = lines.clone();
        edited[line - 1] = fault;
        let error = Lockfile::parse(edited.join("\n").as_bytes()).unwrap_err();
        assert_eq!(error.line(), Some(line), "{error}");
    }
}

#[test]
fn junk_is_refused_before_the_end_of_its_second_mebibyte() {
    let sound = lockfile_of(&[&commit(&dev_keys(), None, &SAMPLE)]).to_string();
    for start in ["", &sound] {
        for piece in ["a=1\n", "\n", "#\n", "[", "[environments.dev]\n"] {
            let junk = piece.repeat((4 << 20) / piece.len());
            let error = Lockfile::parse([start, &junk].concat().as_bytes()).unwrap_err();
            assert!(error.line().unwrap() < (2 << 20) / piece.len(), "{error}");
        }
    }
}
