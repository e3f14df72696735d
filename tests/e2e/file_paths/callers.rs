//! The other ways to a program: Cargo, a deploy code, a nested command and `capy-dotenv`.

use std::path::Path;

use super::{BINARY, PEM, assert_lasts_as_long_as, holding, store, wait_for_removal, with_file};
use crate::harness::*;

/// Checks the file in `A`, and prints its path on a line of its own.
const READ_FILE: &str = r#"
fn read_file() -> String {
    let path = std::env::var("A").unwrap();
    assert!(std::fs::read_to_string(&path).unwrap().contains("second-line"));
    assert_eq!(std::env::var("B").unwrap(), format!("key={path}"));
    println!("\n{path}");
    path
}
"#;

#[track_caller]
fn wait_for_removal_of_printed(run: Run) {
    let path = run.stdout.lines().find(|line| line.ends_with("-A.p12"));
    wait_for_removal(Path::new(path.unwrap()).parent().unwrap());
}

#[test]
fn cargo_commands_give_the_program_a_path_and_the_build_nothing() {
    let repo = with_file(PEM);
    repo.replace("Cargo.toml", "\"app\"", "\"reads-file\"");
    // The first of the two test programs removes its file, and the second must still get one.
    let test = "#[test] fn reads() { std::fs::remove_file(read_file()).unwrap(); }";
    repo.write(
        "src/main.rs",
        format!("{READ_FILE} fn main() {{ read_file(); }} {test}"),
    );
    repo.write("tests/second.rs", format!("{READ_FILE} {test}"));
    let build =
        r#"fn main() { assert!(std::env::var_os("A").or(std::env::var_os("B")).is_none()); }"#;
    repo.write("build.rs", build);
    for command in ["run", "run --watch", "test -- --nocapture"] {
        wait_for_removal_of_printed(repo.capy(command).ok());
    }

    repo.append("Cargo.toml", "build-env = [\"C\"]\n");
    repo.capy("build").ok();
    let mut listed = "C";
    for name in ["A", "B"] {
        repo.replace(
            "Cargo.toml",
            &format!("[{listed:?}]"),
            &format!("[{name:?}]"),
        );
        listed = name;
        repo.capy("build")
            .exits(1)
            .says("A is a file")
            .says("build-env");
    }
}

#[test]
fn build_that_loads_dotenv_gets_no_file_and_no_value_that_refers_to_one() {
    let repo = with_file(PEM);
    repo.append("Cargo.toml", "build-env = [\"A\", \"B\", \"C\"]\n");
    let answer = repo.capy("__dotenv --build -- .env").ok().stdout;
    assert_eq!(answer, "values\0\0C\0other-value\0other-value\0end\0");
}

#[test]
fn runtime_that_asks_for_text_gets_no_path_that_would_be_dead() {
    let repo = with_file(PEM);
    assert_eq!(repo.capy("__values -- C").ok().stdout, "C=other-value\0");
    for name in ["A", "B"] {
        let run = repo.capy(&format!("__values -- {name}"));
        run.exits(1).hides("canary").hides(".p12");
    }
}

#[test]
fn nested_command_of_a_member_passes_the_path_on_without_a_warning() {
    let repo = with_file(BINARY);
    repo.append("Cargo.toml", "[package.metadata.capy.secrets]\nB = {}\n");
    for flags in ["", "-p app"] {
        let nested = format!("{flags} -- cargo-capy exec {flags}");
        let run = repo
            .capy(&format!("exec {nested} -- printenv A CAPY_FILES"))
            .ok();
        assert_eq!(run.stderr, "");
        assert!(run.stdout.ends_with("-A.p12\nA\n"), "{}", run.stdout);
        assert_lasts_as_long_as(holding(&repo, &nested, &[]), BINARY);
    }
}

#[test]
fn deploy_code_gives_a_path_and_so_does_a_command_inside_its_program() {
    let server = Server::start();
    let owner = Repo::on(&server, "C=1\n");
    owner.write(".env.production", "A=text\nB=\"key=${A}\"\nC=live\n");
    owner.capy("env add production").ok();
    store(&owner, "A --env production", "key.pem", PEM);
    let runner = owner.new_machine("runner");
    let code = owner.mint("");
    for flags in [
        "",
        "--watch",
        "-- cargo-capy exec",
        "-- cargo-capy exec --override",
    ] {
        assert_lasts_as_long_as(holding(&runner, flags, &[(CODE, &code)]), PEM.as_bytes());
    }

    let inside =
        |arguments: &str| runner.with_code(&code, &format!("exec -- cargo-capy {arguments}"));
    assert_eq!(inside("exec -- printenv CAPY_FILES").ok().stdout, "A\n");
    assert_eq!(inside("get C").ok().stdout, "live\n");
    for arguments in ["get A", "get B", "export"] {
        assert_eq!(inside(arguments).exits(4).stdout, "", "{arguments}");
    }
    if cfg!(unix) {
        runner.write("show.sh", r#"cat "$A""#);
        assert_eq!(
            inside("exec --redact -- sh show.sh").ok().stdout,
            "[redacted A]\n"
        );
    }
}

#[test]
fn capy_dotenv_gives_one_path_that_lasts_as_long_as_the_program() {
    let repo = Repo::with_dotenvy("loads-file", "A=some-secret\nB=\"key=${A}\"\n");
    let main = r#"
        fn main() {
            dotenvy::dotenv().unwrap();
            let first = std::env::var("A").unwrap();
            dotenvy::dotenv_override().unwrap();
            assert_eq!(std::env::var("A").unwrap(), first);
            println!("{first} {}", std::env::var("B").unwrap());
            std::io::read_to_string(std::io::stdin()).unwrap();
        }"#;
    repo.write("src/main.rs", main);
    repo.capy(ADOPT).ok();
    store(&repo, "A", "key.p12", BINARY);
    repo.cargo("build").ok();
    let program = target_dir().join("debug").join(exe("loads-file"));
    assert_lasts_as_long_as(Running::start(&mut repo.command(&program)), BINARY);
    let mut under_exec = repo.capy_command("exec --");
    assert_lasts_as_long_as(Running::start(under_exec.arg(&program)), BINARY);
}

#[test]
fn path_from_an_outer_command_yields_to_a_file_that_the_program_names() {
    let repo = with_file(BINARY);
    repo.write("fixture.env", "A=fixture.p12\nB=own\nD=1\n");
    let run = repo.capy("exec -- cargo-capy __dotenv --plaintext -- fixture.env");
    assert_eq!(run.ok().stdout, "plaintext\0A B\0end\0");
}
