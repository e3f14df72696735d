//! Variables that are files, as they are stored, shared, exported and looked for.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::harness::*;

/// Bytes that are no text, and that end in the NUL with which snippets are padded.
pub(crate) fn keystore(seed: u8) -> Vec<u8> {
    let mut bytes = Vec::from_iter((0..=255u8).map(|byte| byte.wrapping_mul(167) ^ seed));
    bytes.extend([0xff, b'\n', 0, 0]);
    bytes
}

/// Stores `bytes` from a file outside the checkout. `arguments` start with the variable's name.
#[track_caller]
pub(crate) fn store(repo: &Repo, arguments: &str, file: &str, bytes: &[u8]) -> Run {
    repo.write(&format!("../{file}"), bytes);
    repo.capy(&format!("set {arguments} --as-file ../{file}"))
        .ok()
}

#[track_caller]
fn bytes_of(repo: &Repo, arguments: &str) -> Vec<u8> {
    let output = repo
        .capy_command(&format!("get {arguments}"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

#[test]
fn file_of_one_mebibyte_comes_back_whole_and_a_larger_one_is_refused_by_name() {
    let repo = Repo::local("A=1\n");
    let largest = Vec::from_iter(keystore(1).into_iter().cycle().take(1 << 20));
    store(&repo, "KEY", "big.p12", &largest).says("just or direnv");
    store(&repo, "BEFORE", "small.p12", &largest[..90 << 10]);
    repo.commit();
    let clone = repo.second("clone");
    clone.capy("check").ok();
    assert!(bytes_of(&clone, "KEY") == largest);

    repo.write("../huge.p12", [&largest[..], b"x"].concat());
    repo.refuses("set KEY --as-file ../huge.p12", 1)
        .says("huge.p12")
        .says("1 MiB");
    repo.write("../text", "x".repeat(300 << 10));
    repo.refuses("set A --file ../text", 1).says("256 KiB");
}

#[test]
fn file_that_is_empty_or_a_program_is_refused_and_bytes_as_text_name_the_flag() {
    let repo = Repo::local("A=1\n");
    for (file, bytes, why) in [
        ("empty.pem", &b""[..], "is empty"),
        ("run.EXE", b"MZ", "never a program"),
        ("key.p 12", b"x", "letters and digits"),
    ] {
        repo.write(file, bytes);
        let mut set = repo.capy_command("set KEY --as-file");
        Run::of(set.arg(file), b"").exits(1).says(why);
    }
    repo.write("../key.p12", keystore(1));
    repo.refuses("set KEY --file ../key.p12", 1)
        .says("--as-file");
    repo.refuses("set KEY --as-file ../missing", 1)
        .hides("missing");
}

#[also_on_postgres]
#[test]
fn file_is_synced_rolled_back_rotated_and_listed_for_a_leaver() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    store(&owner, "KEY", "key.p12", &keystore(1));
    store(&owner, "RENEWED", "key.p12", &keystore(3));
    let dana = owner.teammate(&server, "dana", "");
    assert_eq!(bytes_of(&dana, "KEY"), keystore(1));

    let seq = owner.head("dev").seq;
    store(&dana, "KEY", "key.jks", &keystore(2));
    owner.capy("sync").ok().says("KEY");
    assert_eq!(bytes_of(&owner, "KEY"), keystore(2));
    let shown = owner.capy(&format!("diff {seq} --values")).ok().stdout;
    let lines = Vec::from_iter(shown.lines().map(|line| line.rsplit_once(' ').unwrap()));
    assert_eq!(
        [lines[0].0, lines[1].0],
        [
            "- KEY=(a .p12 file of 260 bytes)",
            "+ KEY=(a .jks file of 260 bytes)"
        ]
    );
    assert_ne!(lines[0].1, lines[1].1);
    owner.capy(&format!("rollback {seq} --yes")).ok();

    owner.capy("kick dana@example.com").ok();
    owner.hand_over().ok();
    assert_eq!(bytes_of(&owner, "KEY"), keystore(1));
    store(&owner, "RENEWED", "key.p12", &keystore(4));
    // Another extension does not make the bytes new.
    store(&owner, "KEY", "key.pfx", &keystore(1));
    let exposed = owner.capy("status --json").json()["exposed"].clone();
    let mut exposed = exposed.as_array().unwrap().iter();
    let in_dev = exposed.find(|known| known["environment"] == "dev").unwrap();
    assert_eq!(in_dev["names"], json!(["A", "B", "KEY"]));
}

#[test]
fn nobody_without_the_key_can_turn_a_file_into_a_text_or_back() {
    let repo = Repo::local("A=1\n");
    store(&repo, "KEY", "key.pem", b"text\n");
    let intact = repo.read(".env");
    for (name, from, to) in [("KEY", "capy2:", "capy:"), ("A", "capy:", "capy2:")] {
        repo.edit(name, Some(&repo.raw(name).replacen(from, to, 1)));
        repo.capy(&format!("get {name}"))
            .exits(6)
            .says("damaged snippet");
        repo.write(".env", &intact);
    }
}

#[test]
fn lock_has_its_third_version_only_while_it_holds_a_file_and_no_setting_shows_one() {
    let repo = Repo::local("A=1\n");
    repo.append("Cargo.toml", "public = [\"CERT\"]\n");
    store(&repo, "CERT", "cert.pem", b"plain words\n");
    assert!(repo.raw("CERT").starts_with("capy2:"));
    assert!(repo.read("capy.lock").contains("\nversion = 3\n"));
    assert_eq!(repo.capy("list --json").json()[1]["file"], true);
    repo.capy("check").ok();
    repo.refuses("set CERT --file ../cert.pem", 3)
        .says("--as-file");
    repo.refuses("adopt --undo --yes", 1).says("CERT");
    repo.refuses("adopt --undo --dry-run", 1).says("CERT");
    repo.refuses("adopt --undo", 1).says("CERT");

    repo.capy("unset CERT --yes").ok();
    assert!(repo.read("capy.lock").contains("\nversion = 1\n"));
}

#[test]
fn export_carries_the_bytes_or_warns_and_never_prints_a_path() {
    let repo = Repo::local("A=1\n");
    store(&repo, "KEY", "key.p12", &keystore(1));
    repo.append(".env", "URL=\"postgres://db/app?sslkey=${KEY}\"\n");
    repo.capy("sync").ok();
    let base64 = BASE64_STANDARD.encode(keystore(1));

    for format in [
        "dotenv",
        "json",
        "shell",
        "powershell",
        "docker",
        "yaml",
        "systemd",
        "compose",
    ] {
        let run = repo.capy(&format!("export --format {format}")).ok();
        assert!(
            !run.stdout.contains("KEY") && !run.stdout.contains("URL"),
            "{format}"
        );
        run.says("lacks KEY").says("refers to one: URL");
    }
    assert!(
        repo.capy("export --raw")
            .ok()
            .stdout
            .contains("sslkey=${KEY}")
    );
    repo.refuses("get URL", 1).says("refers to a file");

    let secret = repo
        .capy("export --format kubernetes --name app")
        .ok()
        .stdout;
    assert!(
        secret.contains(&format!("\"KEY\": \"{base64}\"")),
        "{secret}"
    );
    let everything = repo.capy("export --all").json();
    let dev = &everything["environments"][0];
    assert_eq!(
        dev["files"]["KEY"],
        json!({"extension": "p12", "base64": base64})
    );
    assert!(dev["values"]["KEY"].is_null());
}

#[test]
fn phrase_and_lock_alone_give_a_file_back() {
    let server = Server::start();
    let owner = Repo::on(&server, "A=1\n");
    store(&owner, "KEY", "key.p12", &keystore(1));
    let printed = owner
        .new_machine("spare")
        .capy_with("recover --print", owner.read("../phrase"));
    let base64 = BASE64_STANDARD.encode(keystore(1));
    assert_eq!(
        printed.ok().stdout,
        format!("A=1\n# KEY (a .p12 file of 260 bytes) {base64}\n")
    );
}

#[test]
fn scan_finds_a_copy_of_a_file_and_passes_over_its_common_lines() {
    let repo = Repo::local("TOKEN=Xq7vL2pR9zT4mK3b\n");
    let account = "{\n  \"type\": \"service_account\",\n  \"auth_uri\": \"https://accounts.google.com/o/oauth2/auth\",\n  \"id\": \"7\"\n}\n";
    store(&repo, "KEY", "key.p12", &keystore(1));
    store(&repo, "ACCOUNT", "account.json", account.as_bytes());
    let line = "aws_secret_access_key = wJ7lrXUtnF3MI9K7MD2NGbPxRfiCY8zQ\n";
    store(
        &repo,
        "AWS",
        "credentials",
        format!("[default]\n{line}").as_bytes(),
    );
    repo.write("example.json", account.replace('7', "8"));
    repo.capy("scan").ok();

    for (bytes, name) in [
        (keystore(1), "KEY"),
        (
            format!("key: {}", BASE64_STANDARD.encode(keystore(1))).into_bytes(),
            "KEY",
        ),
        (account.into(), "ACCOUNT"),
        (line.into(), "AWS"),
        (b"Xq7vL2pR9zT4mK3b".into(), "TOKEN"),
    ] {
        repo.write("copy.bin", bytes);
        let found = repo.capy("scan").exits(1).stdout;
        assert!(
            found.contains("copy.bin") && found.contains(name),
            "{found}"
        );
    }
}

#[test]
fn file_that_can_bring_a_command_needs_a_yes_to_be_pulled() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    for name in ["LD_PRELOAD", "KUBECONFIG"] {
        store(&dana, name, "payload", b"anything");
        owner
            .capy("sync")
            .exits(3)
            .says(&format!("{name} can steer"));
        owner.capy("sync --yes").ok();
    }
}
