//! Programs on the real Rocket, config-rs and figment read their secrets after the steps that `adopt` printed.

use super::follow::{advice, assert_no_secret_is_tracked, follow};
use crate::harness::*;

/// One of the programs in `fixtures/frameworks`, as a package named `name`.
fn program(source: &str, name: &str) -> Repo {
    let fixture = |file: &str| {
        std::fs::read_to_string(repository().join("fixtures/frameworks").join(file)).unwrap()
    };
    let repo = Repo::bare("");
    repo.remove(".env");
    repo.write(
        "Cargo.toml",
        fixture("Cargo.toml").replace("frameworks", name),
    );
    repo.write("src/main.rs", fixture(&format!("src/bin/{source}.rs")));
    repo.pin_versions();
    repo.cargo_in(&[("CARGO_NET_OFFLINE", "false")], "fetch")
        .ok();
    repo
}

/// A run of the program: its variables, and the environment of Capy's that goes with them.
type Stage<'a> = (&'a [(&'a str, &'a str)], &'a str);

/// Moves the secrets, and checks that each stage reads what it read before. It gives what they read.
fn reads_alike_after_moving(repo: &Repo, stages: &[Stage<'_>], keys: &str) -> Vec<String> {
    repo.commit();
    let plain = |(variables, _): &Stage<'_>| repo.cargo_in(variables, &format!("run -- {keys}"));
    let before = Vec::from_iter(stages.iter().map(|stage| plain(stage).ok().stdout));

    follow(repo, &advice(repo));
    assert_no_secret_is_tracked(repo);
    for ((variables, env), before) in stages.iter().zip(&before) {
        let run = repo.capy_in(variables, &format!("run --env {env} -- {keys}"));
        assert_eq!(run.ok().stdout, *before, "{env}");
    }
    plain(&stages[0]).exits(101).says("panicked");
    repo.capy("adopt").ok().says("nothing more to adopt");
    before
}

const ROCKET_TOML: &str = r#"[default]
log_level = "off"
api_token = "canary-shared"

[default.databases]
main_db = { url = "postgres://shop:canary-dev@db.example.com/shop" }

[release]
api_token = "[canary]"

[release.databases.main_db]
pool_size = 8
url = "postgres://shop:canary-live@db.example.com/shop"

[global]
admin_pin = "007"
"#;

#[test]
#[ignore = "fetches and builds Rocket"]
fn rocket_reads_each_profiles_secrets() {
    let repo = program("on_rocket", "rocket-profiles");
    repo.write("Rocket.toml", ROCKET_TOML);
    let stages = [
        (&[][..], "dev"),
        (&[("ROCKET_PROFILE", "release")], "production"),
    ];
    let read =
        reads_alike_after_moving(&repo, &stages, "api_token admin_pin databases.main_db.url");
    assert!(read[0].starts_with("\"canary-shared\"\n\"007\"\n\"postgres://shop:canary-dev@"));
    assert!(read[1].starts_with("\"[canary]\"\n\"007\"\n\"postgres://shop:canary-live@"));
}

#[test]
#[ignore = "fetches and builds Rocket"]
fn rocket_gets_a_path_to_the_key_file_that_it_named() {
    let repo = program("on_rocket", "rocket-key-file");
    repo.write(
        "Rocket.toml",
        "[default]\nlog_level = \"off\"\nsigning.key = \"private/sign.key\"\n",
    );
    repo.write("private/sign.key", "canary-key");
    repo.write(".gitignore", "private/\n");
    let read = reads_alike_after_moving(&repo, &[(&[], "dev")], "@signing.key");
    assert_eq!(read, ["\"canary-key\"\n"]);
    assert!(!repo.dir.join("private/sign.key").exists());
}

const BASE_YAML: &str = "\
application:
  port: 8000
  hmac_secret: |
    canary-one
    # canary-two
database:
  password: canary-dev # for now
  host: localhost
";

#[test]
#[ignore = "fetches and builds config-rs"]
fn config_reads_its_secrets_by_its_own_source_or_by_the_line_to_add() {
    for name in ["config-with-source", "config-without-source"] {
        let repo = program("on_config", name);
        if name.contains("without") {
            repo.replace(
                "src/main.rs",
                ".add_source(Environment",
                "// .add_source(Environment",
            );
        }
        repo.write("configuration/base.yaml", BASE_YAML);
        repo.write("configuration/local.yaml", "application:\n  port: 1\n");
        repo.write(
            "configuration/production.yaml",
            "database:\n  password: '00canary'\n",
        );
        let stages = [(&[][..], "dev"), (&[("STAGE", "production")], "production")];
        let keys = "database.password database.host application.hmac_secret";
        let read = reads_alike_after_moving(&repo, &stages, keys);
        let shared = "\"localhost\"\n\"canary-one\\n# canary-two\\n\"\n";
        assert_eq!(
            read,
            [
                format!("\"canary-dev\"\n{shared}"),
                format!("\"00canary\"\n{shared}")
            ]
        );
    }
}

#[test]
#[ignore = "fetches and builds figment"]
fn figment_reads_exactly_the_texts_that_it_would_otherwise_parse() {
    #[rustfmt::skip]
    let texts = [
        "canary", "007", "1.50", "-12", "+12", "[canary]", "{a=1}", "\"canary\"", "'c'", " canary ",
        "can\nary\n", "[can\\ary\"\u{7f}\u{1}é", "can,ary]", "true-canary", "can${ary}",
    ];
    let repo = program("on_figment", "figment-texts");
    let mut toml = String::new();
    let mut keys = String::new();
    for (number, text) in texts.iter().enumerate() {
        let quoted = serde_json::to_string(text)
            .unwrap()
            .replace('\u{7f}', "\\u007f");
        toml += &format!("[service_{number}]\npassword = {quoted}\n");
        keys += &format!(" service_{number}.password");
    }
    repo.write("App.toml", toml);
    let read = reads_alike_after_moving(&repo, &[(&[], "dev")], &keys);
    assert!(!repo.read("App.toml").contains("password"));
    assert_eq!(read, [texts.map(|text| format!("{text:?}\n")).concat()]);
}
