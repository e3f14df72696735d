//! What `adopt` says of the secrets that no `.env` holds.

use serde_json::{Value, json};

use super::follow::{advice, assert_no_secret_is_tracked, follow};
use crate::harness::*;

const CONFIG_SOURCE: &str =
    r#"b.add_source(Environment::with_prefix("APP").prefix_separator("_").separator("__"))"#;

/// A committed package with no `.env`. It is never built, so `code` need not compile.
fn package(dependency: &str, code: &str, files: &[(&str, &str)]) -> Repo {
    let repo = Repo::bare("");
    repo.remove(".env");
    repo.add_package(
        ".",
        "app",
        &format!("[dependencies]\n{dependency} = \"*\"\n"),
        code,
    );
    for (file, text) in files {
        repo.write(file, text);
    }
    repo.commit();
    repo
}

fn values(repo: &Repo, env: &str) -> Value {
    repo.capy(&format!("export --format json --env {env}"))
        .json()
}

#[track_caller]
fn assert_has(printed: &str, text: &str) {
    assert!(printed.contains(text), "no {text:?} in:\n{printed}");
}

#[test]
fn a_shared_secret_goes_to_each_environment_that_does_not_override_it() {
    let base = "app:\n  hmac_secret: canary-base\n  token_ttl: 60\ndb:\n  url: postgres://a:canary@db.example.com\n  sort: name\n";
    let repo = package(
        "config",
        CONFIG_SOURCE,
        &[
            ("config/base.yaml", base),
            ("config/local.yaml", "db:\n  url: postgres://localhost/a\n"),
            (
                "config/production.yaml",
                "app:\n  hmac_secret: canary-live\nport: 1\n",
            ),
            (
                "config/production.example.yaml",
                "app:\n  hmac_secret: fill-in\n",
            ),
            (".gitignore", "production.yaml\n"),
        ],
    );
    let printed = advice(&repo);
    assert_eq!(printed, "\
For you to move: 3 likely secrets, in files that adopt does not change
    config/base.yaml:2: app.hmac_secret (git tracks it) becomes APP_APP__HMAC_SECRET in dev
    config/base.yaml:5: db.url (git tracks it) becomes APP_DB__URL in production
    config/production.yaml:2: app.hmac_secret (git does not track it) becomes APP_APP__HMAC_SECRET in production
  Run these in the repository's root:
    cargo capy init
    cargo capy env add production
    cargo capy import config/base.yaml --prefix APP_ --separator __ --only app.hmac_secret
    cargo capy import config/base.yaml --prefix APP_ --separator __ --only db.url --env production
    cargo capy import config/production.yaml --prefix APP_ --separator __ --only app.hmac_secret --env production
  Then make these edits, in this order:
    In config/base.yaml, delete line 5, then line 2
    In config/production.yaml, delete lines 1 to 2
  Run `cargo capy adopt` once more, so that whatever loads .env can read the encrypted values that it now has
  From then on, start the program with `cargo capy run`, and its tests with `cargo capy test`
  Add `--env NAME` for another environment's secrets; the program still chooses its own profile or file, as it does now
  Git's history keeps what it has tracked, so give each of those that is real a new value with `cargo capy set`
");
    follow(&repo, &printed);
    assert_no_secret_is_tracked(&repo);
    assert_eq!(
        values(&repo, "dev"),
        json!({"APP_APP__HMAC_SECRET": "canary-base"})
    );
    assert_eq!(
        values(&repo, "production"),
        json!({"APP_APP__HMAC_SECRET": "canary-live", "APP_DB__URL": "postgres://a:canary@db.example.com"})
    );
    assert_eq!(repo.read("config/production.yaml"), "port: 1\n");
}

#[test]
fn a_secret_that_no_variable_would_reach_is_named_and_stays() {
    let parsing =
        r#"b.add_source(Environment::with_prefix("APP").separator("_").try_parsing(true))"#;
    let yaml = "api_key: canary\napiToken: canary\npin: '007'\nusers:\n  - password: canary\n";
    let repo = package("config", parsing, &[("config/default.yaml", yaml)]);
    let printed = advice(&repo);
    for reason in [
        "split its name",
        "in lower case",
        "`try_parsing`",
        "in a list",
    ] {
        assert_has(&printed, reason);
    }
    assert!(
        !printed.contains("cargo capy import") && !printed.contains("delete"),
        "{printed}"
    );
}

#[test]
fn a_secret_that_no_command_would_store_is_never_to_be_deleted() {
    let rocket = "[default]\nsecret_key = 'canary-live'\n[debug]\nsecret_key = 'canary-dev'\n";
    let repo = package("rocket", "", &[("Rocket.toml", rocket)]);
    follow(&repo, &advice(&repo));
    assert!(repo.read("Rocket.toml").contains("canary-live"));

    let old_rocket = "[development.databases.db]\nurl = 'mysql://a:canary@db.example.com'\n";
    let printed = advice(&package(
        "rocket_contrib",
        "",
        &[("Rocket.toml", old_rocket)],
    ));
    assert_has(&printed, "Rocket before 0.5");

    let files = [
        ("config/base.yaml", "password: canary-base\n"),
        ("config/eu.yaml", "password: canary-eu\n"),
    ];
    let repo = package("config", CONFIG_SOURCE, &files);
    let printed = advice(&repo);
    assert_has(&printed, "the code does not name its file");
    follow(&repo, &printed);
    assert_eq!(values(&repo, "dev"), json!({"APP_PASSWORD": "canary-base"}));
    assert_eq!(repo.read("config/eu.yaml"), files[1].1);
}

#[test]
fn tests_get_an_environment_of_their_own_and_a_stored_value_is_not_replaced_by_a_fallback() {
    let yaml = "uri: {{ get_env(name=\"DATABASE_URL\", default=\"postgres://a:canary@db.example.com/a\") }}\n";
    let files = [
        ("config/development.yaml", yaml),
        ("config/test.yaml", "port: 1\n"),
    ];
    let repo = package("loco-rs", "", &files);
    repo.write(".env", "DATABASE_URL=postgres://a:live@db.example.com/a\n");
    let printed = repo.capy(ADOPT).ok().stdout;
    assert_has(&printed, "cargo capy env add test\n");
    assert_has(&printed, "`cargo capy test --env test`");
    assert!(!printed.contains("set DATABASE_URL"), "{printed}");
}

#[test]
fn a_personal_file_is_not_shared_and_hides_no_secret_of_devs() {
    let repo = package(
        "config",
        CONFIG_SOURCE,
        &[
            ("config/development.toml", "password = 'canary-dev'\n"),
            ("config/local.toml", "password = 'canary-own'\n"),
        ],
    );
    let printed = advice(&repo);
    assert_has(
        &printed,
        "config/local.toml:1: password (git tracks it) cannot move yet",
    );
    follow(&repo, &printed);
    assert_eq!(values(&repo, "dev"), json!({"APP_PASSWORD": "canary-dev"}));
    assert_eq!(repo.read("config/local.toml"), "password = 'canary-own'\n");
}

#[test]
fn the_steps_leave_a_tracked_dotenv_as_it_is() {
    let dotenv = "DATABASE_URL=postgres://postgres:password@localhost/a\n";
    let repo = package(
        "config",
        CONFIG_SOURCE,
        &[("config/base.yaml", "password: canary\n"), (".env", dotenv)],
    );
    follow(&repo, &advice(&repo));
    repo.capy("sync").ok();
    assert_eq!(repo.read(".env"), dotenv);
    assert_eq!(values(&repo, "dev"), json!({"APP_PASSWORD": "canary"}));
    repo.capy("adopt").ok().says("nothing more to adopt");
}

#[test]
fn two_packages_of_one_project_never_share_a_variable_for_different_values() {
    let repo = Repo::workspace("\"a\", \"config\"", "");
    repo.remove("Cargo.lock");
    for dir in ["a", "config"] {
        repo.add_package(dir, dir, "", "");
        repo.write(
            &format!("{dir}/Rocket.toml"),
            format!("[default]\nsecret_key = \"canary-{dir}\"\n"),
        );
    }
    let printed = advice(&repo);
    assert_eq!(
        printed
            .matches("would also replace another file's value")
            .count(),
        2,
        "{printed}"
    );

    for dir in ["a", "config"] {
        repo.write(&format!("{dir}/.env"), "PORT=1\n");
    }
    let printed = repo.capy(ADOPT).ok().says("other files still hold").stdout;
    assert_has(
        &printed,
        "After this plan, run these in config/:\n    cargo capy import Rocket.toml --profile default",
    );
}

#[test]
fn a_line_that_has_other_settings_is_never_to_be_deleted() {
    let toml =
        "[default.databases]\ndb = { url = \"mysql://a:canary@db.example.com\", pool_size = 3 }\n";
    let repo = package("rocket", "", &[("Rocket.toml", toml)]);
    let printed = advice(&repo);
    assert_has(&printed, "take out default.databases.db.url with its value");
    assert_has(&printed, "Put no shell script between");
    assert!(!printed.contains("delete line"), "{printed}");
}

#[test]
fn loco_gets_a_tag_in_place_of_each_secret() {
    let yaml = "port: {{ get_env(name=\"PORT\", default=\"1\") }}\n{% if true %}\nauth:\n  secret: canary\n{% endif %}\n\
        uri: {{ get_env(name=\"DATABASE_URL\", default=\"postgres://loco:loco@localhost/a\") }}\n";
    let repo = package("loco-rs", "", &[("config/development.yaml", yaml)]);
    follow(&repo, &advice(&repo));
    assert_eq!(values(&repo, "dev"), json!({"AUTH_SECRET": "canary"}));
    let tag = "{{ get_env(name=\"AUTH_SECRET\") | json_encode() }}";
    assert_eq!(
        repo.read("config/development.yaml"),
        yaml.replace("canary", tag)
    );

    repo.replace(
        "config/development.yaml",
        "loco@localhost",
        "canary@db.example.com",
    );
    let printed = repo.capy("adopt").ok().hides("canary").stdout;
    assert_has(&printed, "cargo capy set DATABASE_URL\n");
    assert_has(&printed, "take the `default` out of line 6");
}

#[test]
fn shuttles_files_move_whole() {
    let repo = package(
        "shuttle-runtime",
        "",
        &[
            ("Secrets.toml", "API_KEY = 'canary-live'\nREGION = 'eu'\n"),
            ("Secrets.dev.toml", "API_KEY = 'canary-dev'\n"),
            (".gitignore", "Secrets*.toml\n"),
        ],
    );
    let printed = advice(&repo);
    assert_has(&printed, "--secrets \"$SHUTTLE_SECRETS\"");
    follow(&repo, &printed);
    assert_eq!(repo.get("SHUTTLE_SECRETS"), "API_KEY = 'canary-dev'");
    assert_eq!(
        repo.get("SHUTTLE_SECRETS --env production"),
        "API_KEY = 'canary-live'\nREGION = 'eu'"
    );
    assert!(!repo.dir.join("Secrets.toml").exists());
}

#[test]
fn a_secret_of_cargos_env_table_reaches_the_build_that_reads_it_and_no_other_does() {
    let repo = Repo::bare("");
    repo.remove(".env");
    let main = r#"fn main() { print!("{}", env!("WIFI_PASSWORD")); }"#;
    repo.add_package(".", "firmware", "", main);
    let settings = "[env]\nSSID = \"home\"\nWIFI_PASSWORD = { value = \"canary-wifi\", force = true }\napi_token = \"canary\"\n";
    repo.write(".cargo/config.toml", settings);
    let printed = advice(&repo);
    assert_has(&printed, "build-env = [\"WIFI_PASSWORD\"]\n");
    assert_has(&printed, "the binary holds each value");
    follow(&repo, &printed);
    assert_no_secret_is_tracked(&repo);
    assert_eq!(repo.read(".cargo/config.toml"), "[env]\nSSID = \"home\"\n");
    assert_eq!(repo.get("api_token"), "canary");

    repo.capy("build").ok();
    let binary = target_dir().join("debug").join(exe("firmware"));
    assert_eq!(
        Run::of(&mut repo.command(binary), b"").ok().stdout,
        "canary-wifi"
    );
}

#[test]
fn only_an_untracked_key_file_inside_the_repository_is_to_be_stored() {
    let key = "-----BEGIN PRIVATE KEY-----\ncanary\n";
    let repo = package("log", "", &[("tests/fake.pem", key)]);
    for file in ["tls/key.pem", "../own.pem"] {
        repo.write(file, key);
    }
    repo.write("tls/cert.pem", "-----BEGIN CERTIFICATE-----\n");
    repo.write(
        ".env",
        "TLS_KEY=tls/key.pem\nTLS_CERT=tls/cert.pem\nFAKE=tests/fake.pem\nOWN=../own.pem\n",
    );
    let plan = repo.capy("adopt --dry-run --json").json();
    assert_eq!(
        plan["settings"],
        json!([{
            "folder": ".",
            "secrets": [{
                "file": "tls/key.pem", "line": null, "key": "TLS_KEY", "tracked": false,
                "variable": "TLS_KEY", "environments": ["dev"], "obstacle": null,
            }],
            "commands": ["cargo capy set TLS_KEY --as-file tls/key.pem"],
            "edits": [{"file": "tls/key.pem", "edit": "Delete tls/key.pem", "code": null}],
            "unread": [],
        }])
    );
    follow(&repo, &repo.capy(ADOPT).ok().stdout);
    assert_eq!(repo.capy("get TLS_KEY").ok().stdout, key);
}

#[test]
fn settings_that_are_exempt_or_broken_fail_no_adoption() {
    let repo = Repo::bare("PORT=1\n");
    repo.write("Rocket.toml", "[default]\nsecret_key = canary\n");
    let printed = repo.capy(ADOPT).ok().hides("canary").stdout;
    assert_has(&printed, "Look for secrets in Rocket.toml yourself");

    repo.write("Rocket.toml", "[default]\nsecret_key = 'canary'\n");
    repo.capy("adopt")
        .ok()
        .says("the steps above are left to you");
    repo.replace(
        "Cargo.toml",
        "\norg = ",
        "\nexempt = [\"Rocket.toml\"]\norg = ",
    );

    repo.capy("adopt").ok().says("nothing more to adopt");
}

#[test]
fn with_nothing_to_adopt_it_says_what_to_do_next() {
    let repo = package(
        "log",
        r#"env!("WIFI_PASSWORD"); env!("CARGO_PKG_AUTHORS")"#,
        &[],
    );
    repo.refuses("adopt", 1)
        .says("`cargo capy init`, store each secret with `cargo capy set NAME`")
        .says("the build reads WIFI_PASSWORD, so");
}
