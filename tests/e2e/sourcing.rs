//! A shell that sources the dotenv output of `export`.

use std::collections::BTreeMap;

use serde_json::json;

use crate::harness::*;

type Texts = BTreeMap<String, String>;

const WARNING: &str = "a shell that sources this output may run a part of";

/// Values with a command in them, which dotenv can quote so that it does not run.
const QUOTABLE: [&str; 9] = [
    "`touch ran`",
    "one\n`touch ran`\n",
    "\"\n`touch ran`\nB=\"2\" # \\n $HOME",
    "\\`touch ran`\n\n# two",
    "$(touch ran)",
    "x; touch ran",
    "it's $(touch ran)",
    "it's \\\"; touch ran; \\$(touch ran) \"",
    "it's\ntouch ran\n",
];

fn exported(texts: &[&str]) -> (Repo, Texts, Run) {
    let repo = Repo::local("");
    let named = texts.iter().enumerate();
    let texts = Texts::from_iter(named.map(|(at, text)| (format!("V{at}"), text.to_string())));
    repo.capy_with("import", json!(texts).to_string()).ok();
    let run = repo.capy("export").ok();
    repo.write("out", &run.stdout);
    (repo, texts, run)
}

/// Whether `shell` runs a value's command when it sources the file `out`.
fn runs(repo: &Repo, shell: &str) -> bool {
    Run::of(repo.command(shell).args(["-c", ". ./out"]), b"");
    std::fs::remove_file(repo.dir.join("ran")).is_ok()
}

fn by_dotenvy(text: &str) -> Texts {
    dotenvy::from_read_iter(text.as_bytes())
        .map(Result::unwrap)
        .collect()
}

#[test]
#[cfg_attr(windows, ignore = "`bash` may be the launcher of WSL there")]
fn no_shell_runs_a_value_that_dotenv_can_quote() {
    let (repo, texts, run) = exported(&QUOTABLE);
    assert_eq!(by_dotenvy(&run.hides("warning").stdout), texts);
    for shell in ["sh", "bash"] {
        assert!(!runs(&repo, shell), "{shell}");
        let script = ". ./out; printf %s \"$V2\"";
        let read = Run::of(repo.command(shell).args(["-ec", script]), b"");
        assert_eq!(read.ok().stdout, texts["V2"]);
    }
    let other = Repo::local("");
    other
        .capy_with("import --format dotenv", repo.read("out"))
        .ok();
    let seen = other.program_sees(&[], "");
    for (name, text) in &texts {
        assert_eq!(&seen[name], text);
    }
}

#[test]
#[ignore = "needs Node and python-dotenv"]
fn node_and_python_read_backticks_over_several_lines() {
    let (repo, texts, _) = exported(&QUOTABLE[..4]);
    for (program, flag, script) in [
        (
            "node",
            "-p",
            "JSON.stringify(util.parseEnv(fs.readFileSync('out', 'utf8')))",
        ),
        (
            "python3",
            "-c",
            "import dotenv, json; print(json.dumps(dotenv.dotenv_values('out')))",
        ),
    ] {
        let mut command = repo.command(program);
        command.envs(std::env::var_os("PYTHONPATH").map(|path| ("PYTHONPATH", path)));
        let read = Run::of(command.args([flag, script]), b"");
        assert_eq!(read.json(), json!(texts), "{program}");
    }
}

#[test]
fn backticks_that_dotenv_cannot_quote_are_named_and_stay_readable() {
    let (repo, texts, run) = exported(&["it's `touch ran`", "`true`\n\\", "`true`\n\\\\x", "`"]);
    let run = run
        .says(&format!("{WARNING} V0, V1"))
        .says("V2")
        .says("--format shell");
    assert!(!run.stderr.contains("V3") && !run.stderr.contains("touch"));
    assert_eq!(by_dotenvy(&run.stdout), texts);
    assert!(runs(&repo, "sh"));

    repo.write(
        "out",
        repo.capy("export --format shell")
            .ok()
            .hides("warning")
            .stdout,
    );
    assert!(!runs(&repo, "sh"));
}

#[test]
#[cfg_attr(windows, ignore = "`bash` may be the launcher of WSL there")]
fn each_other_way_in_which_bash_runs_a_value_is_named() {
    for (dotenv, name) in [
        ("A=\"${HOME}`touch ran`\"\n", "A"),
        ("A=\"${HOME:-'}\"\nB='}\"; touch ran; #'\n", "A"),
        ("OPTIND='a[$(touch ran)]'\n", "OPTIND"),
    ] {
        let repo = Repo::local(dotenv);
        let run = repo
            .capy("export --raw")
            .ok()
            .says(&format!("{WARNING} {name};"));
        repo.write("out", run.stdout);
        assert!(runs(&repo, "bash"), "{dotenv}");
    }
    let harmless = Repo::local("ENV=production\nSECONDS=30\nA=\"it's ${HOME:-x}\"\n");
    harmless.capy("export --raw").ok().hides("warning");
}
