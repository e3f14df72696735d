use std::fs;
use std::path::Path;

use capy_core::workspace::{Location, Manifest};

use crate::fixture::*;

fn read(text: &str) -> capy_core::Result<Manifest> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("Cargo.toml"), text).unwrap();
    Manifest::read(&dir.path().join("Cargo.toml"))
}

fn registered(text: &str) -> String {
    let manifest = read(text).unwrap();
    let mut edit = manifest.edit().unwrap();
    edit.register(&org(), &project(), None).unwrap();
    let text = String::from_utf8(edit.to_bytes()).unwrap();
    assert_eq!(
        read(&text).unwrap().settings().unwrap().unwrap().project,
        project()
    );
    text
}

#[test]
fn registering_only_appends_a_table() {
    let cases = [
        (
            "[package]\nname   = 'a' # kept\n\n[dependencies]\nb = \"1\"\n",
            "package",
            "\n",
        ),
        (
            "\u{feff}[package]\r\nname = 'a'\r\n\n[workspace]\r\n",
            "workspace",
            "\r\n",
        ),
        (
            "[workspace]\nmembers = [\n  'a',\n]\n\n[workspace.metadata.other]\nx = 1\n",
            "workspace",
            "\n",
        ),
    ];
    for (text, owner, end) in cases {
        let table = format!(
            "\n[{owner}.metadata.capy]\norg = \"{}\"\nproject = \"{}\"\n",
            org(),
            project()
        );
        assert_eq!(
            registered(text),
            format!("{text}{}", table.replace('\n', end))
        );
    }
}

#[test]
fn registering_joins_what_is_already_there() {
    let cases = [
        "[package]\nname = 'a'\n[package.metadata.capy]\npublic = ['A']\n",
        "[package]\nname = 'a'\nmetadata.capy.public = ['A']\n",
        "[package]\nname = 'a'\nmetadata = { capy = { public = ['A'] } }",
        "[package]\nname = 'a'\n[package.metadata.capy]\npublic = ['A']\n[workspace]\n# last words\n",
    ];
    for text in cases {
        let settings = read(&registered(text))
            .unwrap()
            .settings()
            .unwrap()
            .unwrap();
        assert_eq!(
            Vec::from_iter(settings.always_public()),
            [name("A")],
            "{text}"
        );
    }
    registered("[package]\nname = 'a'\nmetadata = { other = 1 }\n");
    registered("[package]\nname = 'a'\n[package.metadata.capy.secrets]\nA = {}\n");
}

#[test]
fn guard_raises_the_settings_to_version_3_and_no_edit_lowers_it() {
    let plain = registered("[workspace]\n");
    let guarded = format!("{plain}version = 3\n");
    for text in [&plain, &format!("{plain}version = 2\n"), &guarded] {
        let manifest = read(text).unwrap();
        let mut edit = manifest.edit().unwrap();
        edit.require_guards().unwrap();
        assert_eq!(String::from_utf8(edit.to_bytes()).unwrap(), guarded);
    }

    for (text, version) in [(&plain, "version = 2\n"), (&guarded, "version = 3\n")] {
        let manifest = read(text).unwrap();
        let mut edit = manifest.edit().unwrap();
        edit.set_file("", &env_id("staging").env, ".env.stage")
            .unwrap();
        let edited = String::from_utf8(edit.to_bytes()).unwrap();
        assert!(edited.contains(version), "{edited}");
        assert!(read(&edited).unwrap().settings().unwrap().is_some());
    }
}

#[test]
fn wrong_settings_are_named_with_their_line() {
    let good = registered("[workspace]\n");
    let faults = [
        (
            format!("{good}sever = 'https://x'\n"),
            ":6: `sever` is not a key",
        ),
        (
            format!("{good}public = 'A'\n"),
            ":6: `public` must be a list",
        ),
        (
            format!("{good}version = 3\nnew = 1\n"),
            ":7: `new` is not a key",
        ),
        (format!("{good}version = 6\nnew = 1\n"), "newer release"),
        (
            format!("{good}exempt = []\n"),
            ":6: `exempt` is a setting that older",
        ),
        (
            format!("{good}version = 2\nenv.dev.pubic = []\n"),
            ":7: `pubic` is not a key",
        ),
        (
            format!("{good}version = 2\nenv.Dev.public = []\n"),
            "environment's name",
        ),
        (
            format!("{good}version = 2\nprojects.'a/../b'.project = ''\n"),
            "relative path",
        ),
        (
            format!("{good}version = 2\nprojects.a.project = '{}'\n", project()),
            "id or the folder of another",
        ),
        (
            good.replace(org().as_str(), "../../x"),
            ":4: an org id must be",
        ),
        (format!("{good}public\u{a0}= []\n"), "no-break"),
        (format!("{good}<<<<<<< HEAD\n"), ":6: this is the marker"),
    ];
    for (text, cause) in faults {
        let error = read(&text)
            .and_then(|manifest| manifest.settings())
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn root_is_the_one_that_cargo_finds() {
    let dir = tempfile::tempdir().unwrap();
    // Cargo resolves the links in its current folder on Unix, and writes no `\\?\` on Windows.
    let top = if cfg!(unix) {
        dir.path().canonicalize().unwrap()
    } else {
        dir.path().to_owned()
    };
    let package = |dir: &str, extra: &str| {
        fs::create_dir_all(top.join(dir).join("src")).unwrap();
        fs::write(top.join(dir).join("src/lib.rs"), "").unwrap();
        let name = dir.replace('/', "-");
        let manifest = format!("[package]\nname = '{name}'\nedition = '2024'\n{extra}");
        fs::write(top.join(dir).join("Cargo.toml"), manifest).unwrap();
    };
    package(
        "w",
        "[workspace]\nmembers = ['crates/*', 'out/in', '../beside', '../beside/below']\nexclude = ['out']",
    );
    package("w/crates/a", "");
    package("w/out/in", "");
    package("w/out/lone", "");
    package("w/nested", "[workspace]");
    package("beside", "workspace = '../w'");
    package("beside/below", "");
    for start in [
        "w/src",
        "w/crates",
        "w/crates/a/src",
        "w/out/in",
        "w/out/lone",
        "w/nested/src",
        "beside",
        "beside/below",
    ] {
        let arguments = ["locate-project", "--workspace", "--message-format", "plain"];
        let cargo = std::process::Command::new(std::env::var_os("CARGO").unwrap())
            .args(arguments)
            .current_dir(top.join(start))
            .output();
        let expected = String::from_utf8(cargo.unwrap().stdout).unwrap();
        assert_eq!(
            Location::find(&top.join(start)).unwrap().root.path(),
            Path::new(expected.trim()),
            "{start}"
        );
    }
}

fn settings_with(lines: &str) -> capy_core::Result<capy_core::workspace::Settings> {
    let text = registered("[workspace]\n") + lines;
    Ok(read(&text)?.settings()?.unwrap())
}

#[test]
fn max_age_is_hours_days_or_weeks_and_an_environments_own_wins() {
    let settings = settings_with(
        "version = 5\nmax-age = { A = '90d', 'b.c' = '2w' }\nenv.dev.max-age.A = '12h'\n",
    )
    .unwrap();
    let hours = |env: &str| {
        let limits = settings.max_ages(&env.parse().unwrap());
        Vec::from_iter(
            limits
                .values()
                .map(|limit| limit.duration().as_secs() / 3600),
        )
    };
    assert_eq!(hours("dev"), [12, 336]);
    assert_eq!(hours("production"), [2160, 336]);

    for wrong in [
        "'3m'",
        "'0d'",
        "'+1d'",
        "'d'",
        "'90'",
        "90",
        "'1.5d'",
        "'99999999999w'",
        "'9é'",
    ] {
        let error = settings_with(&format!("version = 5\nmax-age.A = {wrong}\n")).unwrap_err();
        assert!(
            error.to_string().contains(":7: the `max-age` of A"),
            "{error}"
        );
    }
}

#[test]
fn max_age_takes_version_5_wherever_it_stands() {
    for table in ["", "env.dev.", "projects.api.", "projects.api.env.dev."] {
        let error = settings_with(&format!("version = 4\n{table}max-age.A = '1d'\n")).unwrap_err();
        assert!(error.help().contains("`version = 5`"), "{table}: {error}");
    }
}

#[test]
fn version_5_never_changes_unasked_how_public_values_are_treated() {
    let judges = |lines: &str| settings_with(lines).map(|settings| settings.judges_every_value);
    for (version, judged) in [(2, false), (3, false), (4, true)] {
        let before = format!("version = {version}\nenv.dev.public = ['A']\n");
        assert_eq!(judges(&before), Ok(judged));

        let with_limit = before + "max-age.B = '1d'\n";
        let line = format!("judge-public = {judged}");
        assert!(judges(&with_limit).unwrap_err().help().contains(&line));

        let raised = with_limit.replace(&format!("version = {version}"), "version = 5");
        let unstated = judges(&raised).unwrap_err();
        assert!(unstated.to_string().contains("needs `judge-public`"));
        assert_eq!(judges(&(raised + &line)), Ok(judged));
    }
    assert_eq!(judges("version = 5\npublic = []\n"), Ok(true));
}

#[test]
fn first_public_name_in_version_5_comes_with_its_rule() {
    let manifest = read(&(registered("[workspace]\n") + "version = 5\n")).unwrap();
    let mut edit = manifest.edit().unwrap();
    edit.add_names(
        "",
        &"dev".parse().unwrap(),
        "public",
        &["A".parse().unwrap()],
    )
    .unwrap();
    let edited = read(&String::from_utf8(edit.to_bytes()).unwrap()).unwrap();
    assert!(edited.settings().unwrap().unwrap().judges_every_value);
}
