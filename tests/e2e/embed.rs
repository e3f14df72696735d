//! What `capy_build::embed()` does at compile time.

use std::time::SystemTime;

use crate::blind::{assert_absent_in_new_files, holds, keys_of};
use crate::harness::*;

#[test]
fn fresh_clone_builds_with_no_key_and_does_not_build_twice() {
    let clone = Repo::program("fresh").fresh_clone("clone");
    let clone = Repo {
        home: clone.dir.with_file_name("no-home"),
        ..clone
    };
    assert!(!clone.dir.join(".env").exists());
    clone.cargo("build").ok().hides("warning");
    clone
        .cargo("build -v")
        .ok()
        .says("Fresh fresh")
        .hides("build-script-build");
    assert!(!clone.home.exists());
}

#[test]
fn each_fault_fails_the_build_by_name_with_its_fix() {
    let repo = Repo::program("faults");
    let (snippet, port) = (repo.raw("A"), repo.raw("PORT"));
    let faults = [
        (
            "Cargo.toml",
            "\nA = {}",
            "\nA = {}\nNOWHERE = {}",
            "NOWHERE is missing",
            "cargo capy set NOWHERE",
        ),
        (
            "Cargo.toml",
            "\nPORT = {",
            "\nPROT = {",
            "PROT is missing",
            "did you mean PORT?",
        ),
        (
            "Cargo.toml",
            "\nA = {}",
            "\nA = {}\na = { optional = true }",
            "A and a would both be the field",
            "cargo capy sync",
        ),
        (
            "Cargo.toml",
            "\"u16\"",
            "\"u61\"",
            "`u61` is not a type",
            "did you mean u16?",
        ),
        (
            "Cargo.toml",
            "\"u16\"",
            "\"a::B> } fn x() {\"",
            "is not a type",
            "FromStr",
        ),
        (
            "capy.lock",
            &snippet,
            &snippet[..30],
            "A in dev has a damaged snippet",
            "git checkout",
        ),
        (
            "capy.lock",
            &snippet,
            &port,
            "A in dev has the wrong resource id",
            "git checkout",
        ),
        (
            "capy.lock",
            &format!("\nA = \"{snippet}\""),
            "",
            "the secrets of dev were edited",
            "git checkout",
        ),
        (
            "capy.lock",
            "seq = 1",
            "<<<<<<< HEAD\nseq = 1",
            "unresolved merge",
            "cargo capy sync",
        ),
        (
            "build.rs",
            "embed()",
            "Builder::new().require(\"prodution\").embed()",
            "environment prodution",
            "did you mean production?",
        ),
    ];
    for (file, old, new, cause, fix) in faults {
        let good = repo.read(file);
        repo.replace(file, old, new);
        repo.cargo("check")
            .exits(101)
            .says(cause)
            .says(fix)
            .hides("panicked");
        repo.write(file, good);
    }
    repo.remove("capy.lock");
    repo.cargo("check")
        .exits(101)
        .says("capy.lock is missing")
        .says("cargo capy sync");
}

#[test]
fn secret_that_only_some_environments_lack_warns_unless_one_is_required() {
    let repo = Repo::program("partial");
    repo.capy("env add staging").ok();
    repo.edit("A", Some("unsynced-draft"));
    let run = repo
        .cargo("check")
        .ok()
        .says("A is missing in staging")
        .says("set A --env staging");
    run.says(".env holds unsynced plaintext")
        .hides("unsynced-draft");
    repo.replace(
        "build.rs",
        "embed()",
        "Builder::new().require(\"staging\").embed()",
    );
    repo.cargo("check")
        .exits(101)
        .says("A is missing in staging");
}

#[test]
fn only_what_is_declared_referred_to_and_chosen_is_embedded() {
    let repo = Repo::program("subset");
    repo.write(
        ".env",
        "A=${INNER}\nINNER=${DEEP}\nDEEP=x\nPORT=1\nOTHER=y\n",
    );
    repo.capy("sync --yes").ok();
    repo.replace(
        "build.rs",
        "embed()",
        "Builder::new().environments([\"dev\"]).embed()",
    );
    let away = repo.ship("subset");
    let binary = std::fs::read(away.dir.join(exe("program"))).unwrap();
    let embedded =
        ["A", "INNER", "DEEP", "OTHER"].map(|name| holds(&binary, repo.raw(name).as_bytes()));
    assert_eq!(embedded, [true, true, true, false]);
    away.write(".capy/decrypt", repo.key_hex("dev"));
    assert_eq!(away.run_shipped(&[]).ok().stdout, "x 1 None\n");
    away.write(".capy/decrypt", repo.key_hex("production"));
    away.run_shipped(&[])
        .exits(1)
        .says("opens none of the embedded environments (dev)");
}

/// Writes two programs that deny every warning, and gives each to `check` with what it prints.
fn strict_programs(package: &str, check: impl Fn(&Repo, &str)) {
    let names = [
        "TYPE",
        "self",
        "CRATE",
        "_",
        "gen",
        "app.db-host",
        "A__B",
        "LOAD",
        "__values",
    ];
    let dotenv: String = names.iter().map(|name| format!("{name}=7\n")).collect();
    let repo = Repo::local(&dotenv).embedding(package);
    let manifest = repo.read("Cargo.toml");
    repo.write(
        "Cargo.toml",
        manifest
            .split("[package.metadata.capy.secrets]")
            .next()
            .unwrap(),
    );
    let main = |body: &str| {
        format!(
            "//! Strict.\n#![deny(warnings, clippy::pedantic)]\n#![forbid(missing_docs, unsafe_code)]\nuse capy_runtime::ExposeSecret;
            mod secrets {{ #[allow(dead_code)] type Result = (); capy_runtime::include_secrets!(); }}
            fn main() {{ let s = secrets::Secrets::load().unwrap(); {body} }}"
        )
    };
    repo.write("src/main.rs", main("for f in [s.r#type, s.self_, s.crate_, s.__, s.r#gen, s.app_db_host, s.a__b, s.load] { print!(\"{}\", f.expose_secret()); }"));
    check(&repo, "77777777");

    repo.set("ADDR", "127.0.0.1:9");
    repo.append("Cargo.toml", "[package.metadata.capy.secrets]\nADDR = { type = \"SocketAddr\" }\nLOAD = { type = \"crate::Own\" }\n");
    repo.write(
        "src/main.rs",
        main("print!(\"{} {}\", s.addr.expose_secret().port(), s.load.expose_secret());")
            + "type Own = i8;",
    );
    check(&repo, "9 7");
}

#[test]
fn keywords_odd_names_and_own_types_make_clean_rust() {
    strict_programs("odd", |repo, printed| {
        assert_eq!(repo.cargo("run").ok().stdout, printed)
    });
}

#[test]
#[ignore = "needs clippy"]
fn generated_code_passes_pedantic_clippy() {
    strict_programs("pedantic", |repo, _| {
        drop(repo.cargo("clippy").ok().says("pedantic v0.1.0"))
    });
}

#[test]
fn editor_and_docs_rs_get_the_struct_without_hiding_a_fault_from_the_next_build() {
    let repo = Repo::program("lenient");
    repo.remove("capy.lock");
    repo.cargo_in(&[("DOCS_RS", "1")], "check").ok();
    repo.cargo("check").exits(101);
    let run = repo
        .cargo_in(&[("RA_RUSTC_WRAPPER", "1")], "check --message-format json")
        .exits(101);
    assert!(
        run.stdout
            .lines()
            .any(|line| line.contains("build-script-executed") && line.contains("lenient"))
    );
    let errors: Vec<&str> = run
        .stdout
        .lines()
        .filter(|line| line.contains("\"level\":\"error\""))
        .collect();
    assert!(
        matches!(errors[..], [only] if only.contains("capy.lock is missing")),
        "{errors:?}"
    );
}

#[test]
fn packaged_member_builds_and_ignores_the_workspace_around_it() {
    let member = Repo::bare("").embedding("packaged");
    let repo = Repo::bare("A=1\nPORT=1\n");
    repo.write(
        "Cargo.toml",
        "[workspace]\nmembers = [\"member\"]\nresolver = \"3\"\n",
    );
    ["Cargo.toml", "build.rs", "src/main.rs"]
        .iter()
        .for_each(|file| repo.write(&format!("member/{file}"), member.read(file)));
    repo.write("Cargo.lock", member.read("Cargo.lock"));
    let patch = |name: &str| format!("{name} = {{ path = {:?} }}\n", repository().join(name));
    repo.write(
        "../.cargo/config.toml",
        format!(
            "[patch.crates-io]\n{}{}",
            patch("capy-build"),
            patch("capy-runtime")
        ),
    );
    repo.capy("sync --phrase-file ../phrase").ok();
    repo.cargo("package --allow-dirty")
        .ok()
        .says("Verifying")
        .says("has no capy.lock");

    // Vendored below somebody's workspace, it does not pick up their lock.
    let archive = target_dir().join("package/packaged-0.1.0.crate");
    Run::of(repo.command("tar").arg("-xf").arg(archive), b"").ok();
    let vendored = repo.at("packaged-0.1.0");
    repo.replace(
        "Cargo.toml",
        "members = [\"member\"]",
        "members = [\"packaged-0.1.0\"]",
    );
    vendored
        .cargo("run")
        .exits(1)
        .says("no key for any embedded environment (none)");
    vendored
        .cargo_in(
            &[("CREDENTIALS_DIRECTORY", "/run/credentials/app.service")],
            "run",
        )
        .exits(1)
        .says("systemd before 251");
    assert_eq!(
        vendored
            .cargo_in(&[("A", "a"), ("PORT", "5"), ("EXTRA", "")], "run")
            .ok()
            .stdout,
        "a 5 None\n"
    );
}

#[test]
fn neither_value_nor_key_is_in_target_or_the_binary() {
    const CANARY: &str = "canary-in-target-5e1f09";
    let since = SystemTime::now();
    let repo = Repo::program("canary");
    repo.set("A", CANARY);
    // With --target, as in cross-compilation, the build script and the program are built apart.
    let host = repo.host_triple();
    for profile in [String::new(), format!("--release --target {host}")] {
        repo.write(".capy/decrypt", repo.key_hex("dev"));
        assert!(
            repo.cargo(&format!("run {profile}"))
                .ok()
                .stdout
                .contains(CANARY)
        );
        repo.remove(".capy/decrypt");
        assert!(
            repo.capy(&format!("run {profile}"))
                .ok()
                .stdout
                .contains(CANARY)
        );
    }
    let secrets = [keys_of(&repo, &["dev"]), vec![CANARY.into()]].concat();
    let searched = assert_absent_in_new_files(&target_dir(), since, &secrets);
    // Other tests generate `capy_secrets.rs` here too, so only the programs show that both builds were searched.
    for file in [&exe("canary"), "capy_secrets.rs"] {
        assert!(
            searched.iter().filter(|name| *name == file).count() >= 2,
            "{file}"
        );
    }
}

#[test]
#[cfg_attr(windows, ignore = "the demo is a script for a Unix shell")]
fn readme_demo_runs_the_main_job() {
    let repo = Repo::bare("");
    let mut demo = repo.command(repository().join("examples/try.sh"));
    let run = Run::of(demo.env("CAPY_BIN", binary("cargo-capy")), b"").ok();
    for shown in [
        "STRIPE_SECRET_KEY=capy:",
        "postgres://storefront:tr0ut$tream@localhost:5432/storefront",
        "port 3000",
    ] {
        assert!(run.stdout.contains(shown), "{}", run.stdout);
    }
    run.says("did you mean STRIPE_SECRET_KEY?");
    assert!(!repo.home.exists());
}
