//! `import`.

use serde_json::{Value, json};

use crate::harness::*;

fn values(repo: &Repo) -> Value {
    repo.capy("export --format json --raw").json()
}

const SAMPLES: [(&str, &str); 4] = [
    (
        "in.env",
        "ZIP=007\nVERSION=1.10\nFLAG=no\ndb_note=\"é\\nx\"\n",
    ),
    (
        "in.json",
        "{\n\"ZIP\": \"007\",\n\"VERSION\": 1.10,\n\"FLAG\": \"no\",\n\"db\": {\"note\": \"\\u00e9\\nx\"}\n}\n",
    ),
    (
        "in.yaml",
        "ZIP: 007\nVERSION: 1.10\nFLAG: no\ndb:\n  note: |-\n    é\n    x\n",
    ),
    (
        "in.toml",
        "ZIP = \"007\"\nVERSION = 1.10\nFLAG = 'no'\n[db]\nnote = \"\"\"\né\nx\"\"\"\n",
    ),
];

#[test]
fn every_format_reads_alike_however_it_was_saved_and_scalars_stay_as_written() {
    let repo = Repo::local("");
    repo.capy_with("import", SAMPLES[0].1).ok();
    assert_eq!(
        values(&repo),
        json!({"ZIP": "007", "VERSION": "1.10", "FLAG": "no", "db_note": "é\nx"})
    );
    for (file, text) in SAMPLES {
        let utf16: Vec<u8> = format!("\u{feff}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for bytes in [
            text.into(),
            format!("\u{feff}\n\n{text}\n\n").into(),
            text.replace('\n', "\r").into(),
            utf16,
        ] {
            repo.write(file, &bytes);
            repo.capy(&format!("import {file}"))
                .ok()
                .says("already has all 4");
            repo.capy_with("import -", bytes)
                .ok()
                .says("already has all 4");
        }
        repo.capy_with("import", [b"\xe9", text.as_bytes()].concat())
            .exits(1)
            .says("not UTF-8");
    }
}

#[test]
fn import_shows_its_changes_and_overwrites_only_after_a_yes() {
    let repo = Repo::local("A=old\nB=kept\n");
    repo.write("../in.env", "A=canary\nC=new\nURL=x://${A}\n");
    assert_eq!(
        repo.refuses("import ../in.env", 3)
            .says("--yes")
            .hides("canary")
            .stdout,
        "~ A\n+ C\n+ URL\n"
    );
    repo.refuses("import ../in.env --yes --dry-run", 0);
    repo.capy("import ../in.env --keep-existing")
        .ok()
        .says("still holds the plaintext; delete it");
    assert_eq!(repo.get("URL"), "x://old");
    repo.capy("import ../in.env --yes").ok();
    assert_eq!([repo.get("URL"), repo.get("B")], ["x://canary", "kept"]);
    assert!(!repo.read(".env").contains("canary"));

    repo.refuses("import ../in.env --env staging", 1)
        .says("env add");
    repo.capy("env add staging").ok();
    repo.capy("import ../in.env --env staging").ok();
    assert_eq!(repo.get("C --env staging"), "new");
}

#[test]
fn what_other_tools_print_is_understood() {
    for printed in [
        json!([{"key": "A", "value": "1", "type": "shared", "tags": [], "comment": null}]),
        json!({"A": {"computed": "1", "note": "", "raw": "${B}"}, "DOPPLER_CONFIG": {"computed": "dev", "note": ""}}),
        json!({"DOTENV_PUBLIC_KEY_PRODUCTION": "03ab", "A": "1"}),
        json!({"A": {"computed": "1"}}),
        json!({"id": "7", "organizationId": "8", "key": "A", "value": "1", "note": ""}),
        json!({"secrets": {"A": "1"}, "metadata": {"profile": "default", "total_secrets": 1}}),
        json!({"request_id": "7", "lease_duration": 0, "data": {"data": {"A": "1"}, "metadata": {"version": 2}}, "warnings": null}),
        json!({"request_id": "7", "lease_duration": 60, "data": {"A": "1"}}),
        json!({"ARN": "arn", "VersionId": "7", "SecretString": "{\"A\":\"1\"}", "VersionStages": ["AWSCURRENT"]}),
        json!({"Parameters": [{"Name": "/app/A", "Type": "SecureString", "Value": "1"},
            {"Name": "/app/B", "Type": "SecureString", "Value": format!("AQICAH{}", "x".repeat(200))}]}),
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "app"}, "data": {"A": "MQ==", "BINARY": "/w=="}}),
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {}, "data": {"A": "Mg=="}, "stringData": {"A": "1"}}),
        json!({"A": "1", "B": "<hidden-by-infisical>"}),
    ] {
        let repo = Repo::local("");
        repo.capy_with("import", printed.to_string()).ok();
        assert_eq!(values(&repo), json!({"A": "1"}));
    }
}

#[test]
fn bad_input_names_its_cause_and_no_value() {
    let repo = Repo::local("A=1\n");
    let dotenvx = format!("A=\"encrypted:B{}\"\n", "canary".repeat(20));
    let deep = "{\"a\":".repeat(50) + "1" + &"}".repeat(50);
    for (input, cause) in [
        (
            "A: ENC[AES256_GCM,data:canary,type:str]\nsops:\n  age: []\n  lastmodified: x\n",
            "sops decrypt",
        ),
        (
            &dotenvx,
            "dotenvx get --overload --env-file FILE | cargo capy import --env dev",
        ),
        (
            "-----BEGIN AGE ENCRYPTED FILE-----\ncanary\n",
            "age --decrypt",
        ),
        (&repo.read(".env"), "encrypted by Capy"),
        (
            "{\"A\": \"canary\",\n\"A\": \"other\"}",
            "stdin:2: A is defined twice",
        ),
        ("a_b: canary\na:\n  b: other\n", "a_b is defined twice"),
        ("{\"A\": [\"canary\"]}", "A is a list"),
        ("{\"A\": null}", "A is null"),
        ("{\"A\": canary}", "not valid JSON"),
        ("{\"A\": \"canary\\u0000\"}", "NUL"),
        ("{\"canary value\": 1}", "not a valid name"),
        ("A: !canary\n", "tag"),
        ("A: &canary two\n", "anchor"),
        ("A: {canary}\n", "quote it"),
        ("A: !vault\n  B: canary\n", "tag"),
        ("A: #canary\n", "quote it"),
        ("{\"A\": {}}", "empty table"),
        ("A: \"canary\nB: 1\n", "not valid YAML"),
        ("A: canary\n---\nB: 1\n", "second YAML document"),
        ("[t]\nA = canary\n", "stdin:2: this is not valid TOML"),
        (&deep, "nested"),
        ("", "no variables"),
    ] {
        repo.capy_with("import --yes", input)
            .exits(1)
            .says(cause)
            .hides("canary");
    }
    assert_eq!(values(&repo), json!({"A": "1"}));
}

#[test]
fn sync_does_not_take_another_tools_ciphertext_for_values() {
    let repo = Repo::bare(format!("A=encrypted:B{}\n", "x".repeat(120)));
    repo.refuses("sync --phrase-file ../phrase", 3)
        .says("dotenvx")
        .says("move it");
    repo.capy("init --phrase-file ../phrase").ok();
    repo.refuses("sync", 3).says("dotenvx");
    repo.append("Cargo.toml", "public = [\"A\"]\n");
    repo.capy("sync --yes").ok();
    repo.capy("sync --locked").ok();
}

#[test]
fn piped_import_asks_at_the_terminal() {
    let repo = Repo::local("A=1\n");
    let mut shell = repo.command(if cfg!(windows) { "cmd" } else { "sh" });
    shell.args([
        if cfg!(windows) { "/c" } else { "-c" },
        "echo A=2| cargo-capy import",
    ]);
    let mut terminal = Terminal::run(shell);
    terminal.answer("Overwrite A in dev?", "y");
    terminal.exits(0);
    assert_eq!(repo.get("A"), "2");
}

#[test]
fn another_environments_file_goes_to_dev_only_after_a_yes_or_in_a_script() {
    let repo = Repo::local("A=1\n");
    repo.capy("env add production").ok();
    repo.write(".env.production", "B=live\n");
    let mut terminal = Terminal::run(repo.capy_command("import .env.production"));
    terminal.answer("Import them into dev?", "no");
    assert!(terminal.exits(3).contains("--env production"));
    repo.capy("get B").exits(1);

    repo.capy("import .env.production")
        .ok()
        .says("is the file of production");
    assert_eq!(repo.get("B"), "live");
}

#[test]
fn entry_that_gives_no_value_is_left_out_with_a_note() {
    for (flags, input, notes) in [
        ("", "A=1\nCAPY_X=canary\nBARE\nB=${canary:?}\nC=${B}\n", 4),
        (
            "",
            r#"{"A": "1", "B": ["canary"], "C": null, "canary!": 1, "D": "canary\u0000", "E": 1, "E": 2, "F": 1, "F": null}"#,
            6,
        ),
        (
            "",
            "A: 1\nB: !vault canary\nC: &canary two\nD: [canary]\n<<: {}\n",
            4,
        ),
        (
            "--format toml",
            "A = 1\nB = [\"canary\"]\n[[c]]\nd = 1\n",
            2,
        ),
        ("--format docker", "A=0\nA=1\nFROM_SHELL\n", 1),
        (
            "",
            "# Created by Vercel CLI\nA=\"1\"\nB=\"[SENSITIVE]\"\nC=\"\"\nD=\"{\"k\":\"canary\\n\"}\"\n",
            3,
        ),
    ] {
        let repo = Repo::local("");
        let run = repo
            .capy_with(&format!("import {flags}"), input)
            .ok()
            .hides("canary");
        assert_eq!(
            (
                run.stderr.matches("so it is left out").count(),
                values(&repo)
            ),
            (notes, json!({"A": "1"})),
            "{}",
            run.stderr
        );
    }
}

#[test]
fn formats_without_escapes_are_read_as_their_tools_write_them() {
    let repo = Repo::local("");
    repo.capy_with(
        "import",
        "# Created by Vercel CLI\nA=\"x{\"k\":\"pa$USER\\t\"}\\nend\\\"\n",
    )
    .ok();
    repo.capy_with("import --format docker", "B=x\ry=\"z\" \r\n")
        .ok()
        .says("space at the end of B");
    assert_eq!(
        values(&repo),
        json!({"A": "x{\"k\":\"pa$USER\\t\"}\nend\\", "B": "x\ry=\"z\" "})
    );
    let key = "K=-----BEGIN KEY-----\nQUJDREVG\ncanary==\n";
    repo.capy_with("import --format docker", key)
        .exits(1)
        .says("several lines")
        .hides("canary");
    repo.capy_with("import", "C=\"pa$USER\"\nD='a\\\\b'\nE=plain\n")
        .ok()
        .says("backslash in C, D;");
}

#[test]
fn import_does_not_advise_deleting_a_programs_configuration() {
    let repo = Repo::local("A=1\n");
    repo.write(
        "Rocket.toml",
        "[default]\nport = 8000\nsecret_key = \"canary\"\n",
    );
    repo.capy("import Rocket.toml")
        .ok()
        .says("Rocket.toml still holds the plaintext; take the secrets out")
        .hides("delete");
}
