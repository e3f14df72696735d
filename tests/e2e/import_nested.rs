//! `import` of a framework's settings: names for nested keys, a part of a file, and profiles.

use serde_json::{Value, json};

use crate::harness::*;

fn imported(file: &str, text: &str, flags: &str) -> Value {
    let repo = Repo::local("");
    repo.write(&format!("../{file}"), text);
    repo.capy(&format!("import ../{file} {flags}")).ok();
    repo.capy("export --format json --raw").json()
}

#[test]
fn nested_keys_get_the_prefix_and_the_separator_in_every_format() {
    for (file, text) in [
        (
            "a.yaml",
            "db:\n  pass_word: x\n  hosts: [a]\nmail:\n  key: y\nport: 1\n",
        ),
        (
            "a.toml",
            "port = 1\nmail.key = 'y'\n[db]\npass_word = 'x'\nhosts = ['a']\n",
        ),
        (
            "a.json",
            r#"{"db": {"pass_word": "x", "hosts": []}, "mail": {"key": "y"}, "port": 1}"#,
        ),
    ] {
        assert_eq!(
            imported(
                file,
                text,
                "--prefix APP_ --separator __ --only db.pass_word --only mail"
            ),
            json!({"APP_DB__PASS_WORD": "x", "APP_MAIL__KEY": "y"})
        );
    }
}

#[test]
fn a_profile_lies_over_default_and_under_global() {
    let toml = "[default]\na = 'default'\nc = 'default'\ndb = { url = 'default', size = 1 }\n\
        [release]\nb = 'release'\nc = 'release'\ndb.url = 'release'\n[global]\nb = 'global'\n[other]\nd = 'other'\n";
    assert_eq!(
        imported(
            "Rocket.toml",
            toml,
            "--profile release --prefix R_ --separator ."
        ),
        json!({"R_A": "default", "R_B": "global", "R_C": "release", "R_DB.URL": "release", "R_DB.SIZE": "1"})
    );
    assert_eq!(
        imported("Rocket.toml", toml, "--profile debug --only c"),
        json!({"c": "default"})
    );
}

#[test]
fn only_what_figment_would_read_as_another_value_is_quoted() {
    assert_eq!(
        imported(
            "a.yaml",
            "a: 80\nb: '80'\nc: 007\nd: true\ne: '[x]'\nf: x y\n",
            "--quote figment"
        ),
        json!({"a": "80", "b": "\"80\"", "c": "\"007\"", "d": "true", "e": "\"[x]\"", "f": "x y"})
    );
}

#[test]
fn only_takes_names_from_dotenv_too() {
    assert_eq!(
        imported(
            "a.env",
            "A=1\nB=${A}\nC=$(date)\nD=2\n",
            "--only A --only B"
        ),
        json!({"A": "1", "B": "${A}"})
    );
}

#[test]
fn a_named_key_that_gives_no_sure_value_stops_the_whole_import() {
    let repo = Repo::local("");
    repo.write(
        "../a.yaml",
        "ok: canary\nlist: [canary]\nx__y: canary\ndb:\n  a: canary\n  A: other\n",
    );
    repo.write(
        "../loco.yaml",
        "ok: canary\nuri: x{{ get_env(name=\"A\") }}\nport: {{ 1 }}\n",
    );
    repo.write("../a.env", "ok=canary\nB=${ok}\n");
    for (arguments, code, cause) in [
        ("a.yaml --only ok --only db.b", 1, "has no key db.b"),
        ("a.yaml --only db --only db.b", 1, "has no key db.b"),
        (
            "a.yaml --only ok --only c@nary",
            1,
            "has no key like the one after --only",
        ),
        (
            "a.yaml --only ok --only list",
            1,
            "a.yaml:2: list is a list",
        ),
        (
            "a.yaml --only ok --only x__y --separator __",
            1,
            "separator inside one key",
        ),
        ("a.yaml --only db --prefix P_", 1, "P_DB_A is defined twice"),
        ("a.yaml --profile staging", 1, "has no table staging"),
        ("a.yaml --prefix CAPY_", 2, "--prefix cannot start a name"),
        ("a.yaml --separator :", 2, "--separator cannot"),
        (
            "loco.yaml --only ok --only uri",
            1,
            "loco.yaml:2: uri comes from a template's tag",
        ),
        ("a.env --only B", 1, "add --only ok"),
        ("a.env --prefix P_", 2, "no nested keys"),
    ] {
        repo.refuses(&format!("import ../{arguments}"), code)
            .says(cause)
            .hides("canary");
    }
}
