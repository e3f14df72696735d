//! A file as a field of `Secrets`.

use crate::file_values::{keystore, store};
use crate::harness::*;

const PRINT_KEY: &str = r#"
use capy_runtime::ExposeSecret;
capy_runtime::include_secrets!();
fn main() -> Result<(), capy_runtime::Error> {
    let given = Secrets::from_values([("A", "a"), ("PORT", "1"), ("KEY", "abc")])?;
    assert_eq!(given.key.expose_secret(), b"abc");
    let secrets = Secrets::load_latest()?;
    assert!(secrets.spare.is_none() && !format!("{secrets:?}").contains("255"));
    println!("{} {:?}", secrets.a.expose_secret(), secrets.key.expose_secret());
    Ok(())
}
"#;

const FILES: &str =
    "A = {}\nKEY = { type = \"file\" }\nSPARE = { type = \"file\", optional = true }\n";

fn printed(text: &str, seed: u8) -> String {
    format!("{text} {:?}\n", keystore(seed))
}

/// One test has all the steps, since each package takes a build.
#[test]
fn declared_file_is_bytes_by_every_way_in_and_no_push_changes_a_fields_type() {
    let server = Server::start();
    let repo = Repo::on(&server, "A=dev-a\nPORT=1\n").embedding("with-file");
    repo.write(".env.production", "A=live-a\nPORT=2\n");
    repo.capy("env add production").ok();
    repo.replace("Cargo.toml", "A = {}\n", FILES);
    repo.replace(
        "Cargo.toml",
        "capy-runtime = { ",
        "capy-runtime = { features = [\"deploy\"], ",
    );
    repo.write("src/main.rs", PRINT_KEY);
    store(&repo, "KEY", "key.p12", &keystore(1));
    store(&repo, "KEY --env production", "key.p12", &keystore(2));
    assert_eq!(repo.cargo("run").ok().stdout, printed("dev-a", 1));
    assert_eq!(repo.capy("run").ok().stdout, printed("dev-a", 1));

    let away = repo.ship("with-file");
    let code = repo.mint("");
    let run = || away.run_shipped(&[(CODE, &code)]);
    assert_eq!(run().ok().stdout, printed("live-a", 2));
    store(&repo, "KEY --env production", "key.p12", &keystore(3));
    assert_eq!(run().ok().stdout, printed("live-a", 3));
    away.write("own.p12", keystore(4));
    let overridden = away.run_shipped(&[(CODE, &code), ("KEY", "own.p12")]);
    assert_eq!(overridden.ok().stdout, printed("live-a", 4));

    // A teammate swaps the kinds. The text must not be followed as a path either.
    repo.set("KEY --env production --yes", "own.p12");
    store(&repo, "A --env production", "a.txt", b"text");
    let refusals = ["KEY in production is", "A in production is a file"];
    let program = away.dir.join(exe("program"));
    let mut under_exec = repo.capy_command("exec --env production --");
    for refused in [run(), Run::of(under_exec.arg(program), b"")] {
        refused.exits(1).says(refusals[0]).says(refusals[1]);
    }
    for refused in [repo.cargo("build").exits(101), repo.capy("check").exits(1)] {
        refused
            .says("KEY is declared as a file, and is a text in production")
            .says("A is a file in production");
    }
}

#[test]
fn reference_to_a_file_is_no_field_and_a_runtime_without_files_gets_no_path() {
    let repo = Repo::program("refers-to-file");
    store(&repo, "KEY", "key.p12", &keystore(1));
    repo.edit("EXTRA", Some("\"sslkey=${KEY}\""));
    repo.capy("sync").ok();
    repo.capy("check")
        .exits(1)
        .says("EXTRA refers to the file KEY in dev");
    for name in ["KEY", "EXTRA"] {
        repo.capy(&format!("__values -- {name}"))
            .exits(1)
            .says(name);
    }

    let manifest = repo.read("Cargo.toml");
    let (undeclared, _) = manifest
        .split_once("[package.metadata.capy.secrets]")
        .unwrap();
    repo.write("Cargo.toml", undeclared);
    repo.capy("check")
        .ok()
        .says("gets no field unless it is declared: EXTRA, KEY");
}
