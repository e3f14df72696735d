//! The recipes in the docs, each given to the real tool.

use std::process::Stdio;

use crate::harness::*;

const PAGES: [&str; 3] = ["docs/history.md", "docs/deploy.md", "docs/self-hosting.md"];

/// The blocks of one language that hold `text`. There must be some.
fn blocks(language: &str, text: &str) -> Vec<String> {
    let pages = PAGES.map(|page| std::fs::read_to_string(repository().join(page)).unwrap());
    let fenced = pages
        .iter()
        .flat_map(|page| page.split("```").skip(1).step_by(2));
    let found = fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    let found = Vec::from_iter(
        found
            .filter(|block| block.contains(text))
            .map(str::to_owned),
    );
    assert!(!found.is_empty(), "no {language} block has {text:?}");
    found
}

/// Has a tool check each block, as the file `name`. It must have nothing to say.
fn check(blocks: Vec<String>, name: &str, command: &str) {
    let (repo, (program, arguments)) = (Repo::bare(""), command.split_once(' ').unwrap());
    for block in blocks {
        repo.write(name, &block);
        let run = Run::of(
            repo.command(program).args(arguments.split(' ')).arg(name),
            b"",
        )
        .ok();
        assert_eq!(run.stdout + &run.stderr, "", "{block}");
    }
}

#[test]
#[ignore = "needs actionlint"]
fn workflows_pass_actionlint() {
    check(
        blocks("yaml", "runs-on:"),
        ".github/workflows/ci.yml",
        "actionlint -no-color",
    );
}

#[test]
#[ignore = "needs hadolint"]
fn dockerfiles_pass_hadolint() {
    // Debian drops a package's old version, so one that is pinned would soon break the build.
    check(
        blocks("dockerfile", "FROM"),
        "Dockerfile",
        "hadolint --ignore DL3008",
    );
}

#[test]
#[ignore = "needs systemd"]
fn units_pass_systemd_analyze() {
    let with_a_program = |unit: String| {
        let started = unit
            .split_once("ExecStart=")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap();
        unit.replace(started, "/bin/true")
    };
    let mut units = Vec::from_iter(blocks("ini", "[Service]").into_iter().map(with_a_program));
    for lines in blocks("ini", "# In place of") {
        units.push(format!("[Service]\nExecStart=/bin/true\n{lines}"));
    }
    check(units, "./app.service", "systemd-analyze verify");
}

#[test]
#[ignore = "needs nginx"]
fn nginx_passes_large_pushes_and_the_callers_address() {
    let (server, files, socket) = (
        Server::with("--trusted-proxies 127.0.0.0/8"),
        Repo::bare(""),
        free_socket(),
    );
    let location = blocks("nginx", "proxy_pass")[0].replace("http://127.0.0.1:8420", &server.url);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    files.write("nginx.conf", format!(
        "daemon off; master_process off; user root; pid pid; events {{}} http {{ access_log off; {} server {{ listen {socket}; {location} }} }}",
        folders.concat()
    ));
    let mut nginx = files.command("nginx");
    nginx
        .arg("-p")
        .arg(&files.dir)
        .args(["-c", "nginx.conf", "-e", "stderr"]);
    let _daemon = Daemon(nginx.stdout(Stdio::null()).spawn().unwrap());
    until("nginx", || std::net::TcpStream::connect(socket).ok());

    let large = "x".repeat(250 << 10);
    let dotenv = String::from_iter((0..8).map(|at| format!("V{at}={large}\n")));
    let repo = Repo::through(&format!("http://{socket}"), &server, &dotenv);
    assert_eq!(repo.second("clone").get("V7"), large);
    let mut curl = files.command("curl");
    Run::of(
        curl.args([
            "--fail",
            "--interface",
            "127.0.0.9",
            &format!("http://{socket}/readyz"),
        ]),
        b"",
    )
    .ok();
    server.logged("client=127.0.0.9");
}

#[test]
#[ignore = "needs cargo-chef"]
fn cargo_chefs_steps_give_a_program_with_its_secrets() {
    let repo = Repo::program("app");
    repo.cargo("generate-lockfile").ok();
    let (context, build) = (repo.new_machine("context"), repo.at("../build"));
    build.write(".keep", "");
    // A debug build takes less time.
    let steps = blocks("dockerfile", "cargo chef")[0].replace(" --release", "");
    let mut stage = &context;
    for line in steps.lines().skip_while(|line| !line.ends_with("AS plan")) {
        let script = match line.split_once(' ').unwrap_or_default() {
            ("FROM", rest) if rest.ends_with("AS build") => {
                stage = &build;
                continue;
            }
            ("COPY", ". .") if stage.dir == build.dir => "cp -R ../context/. .",
            ("COPY", rest) if rest.contains("recipe.json") => "cp ../context/recipe.json .",
            ("RUN", command) => command,
            _ => continue,
        };
        let mut shell = stage.command("sh");
        shell
            .env("CAPY_HOME", "/nowhere")
            .env("CARGO_TARGET_DIR", target_dir().with_file_name("chef"));
        Run::of(shell.args(["-c", script]), b"").ok();
    }
    repo.capy("deploy --env production --key-file ../key").ok();
    let mut program = repo
        .at("..")
        .command(target_dir().with_file_name("chef/debug/app"));
    assert_eq!(
        Run::of(program.env("CAPY_KEY_FILE", "key"), b"")
            .ok()
            .stdout,
        "live-a 2 None\n"
    );
}

/// Stands for Infisical's program, with the flags and the defaults that its `export` has.
const INFISICAL: &str = r#"infisical() {
    value=mine type=personal folder=/ format=dotenv
    [ "$1" = export ] || exit 9
    shift
    for flag; do
        case $flag in
            --env=prod) ;;
            --secret-overriding=false) value=ours type=shared ;;
            --path=*) folder=${flag#*=} ;;
            --format=*) format=${flag#*=} ;;
            *) exit 9 ;;
        esac
    done
    [ "$format" = json ] || exit 9
    printf '[{"key":"A","value":"%s in %s","type":"%s"}]' "$value" "$folder" "$type"
}
"#;

#[test]
fn recipe_for_infisical_imports_the_teams_values_of_the_folder_that_it_names() {
    let page = std::fs::read_to_string(repository().join("docs/migrating.md")).unwrap();
    let recipe = page
        .lines()
        .find(|line| line.starts_with("infisical export"));
    let recipe = recipe.unwrap().replace("--path=/ ", "--path=/api ");
    let repo = Repo::local("");
    repo.write(".env.production", "B=1\n");
    repo.capy("env add production").ok();
    let script = format!("{INFISICAL}{recipe}");
    Run::of(repo.command("sh").args(["-ec", &script]), b"").ok();
    assert_eq!(repo.get("A --env production"), "ours in /api");
}

#[test]
fn service_whose_variable_an_old_systemd_dropped_is_told_what_to_write() {
    let server = Server::start();
    let service = Repo::team(&server.url, &server).new_machine("service");
    let credentials = ("CREDENTIALS_DIRECTORY", "/run/credentials/app.service");
    service.capy("get A").exits(4).hides("systemd");
    service
        .capy_in(&[credentials], "get A")
        .exits(4)
        .says("systemd before 251")
        .says("/run/credentials/%n")
        .says("cargo capy redeem");
}
