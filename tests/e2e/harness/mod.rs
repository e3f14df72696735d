//! Sets up machines, checkouts and servers in temporary folders.

mod approval;
mod binaries;
pub(crate) mod browser;
mod existing;
mod forgery;
mod held;
mod issuer;
mod passkey;
mod postgres;
mod program;
mod proxy;
mod run;
mod runner;
mod running;
mod server;
mod switch;
mod system;
mod team;
#[cfg_attr(unix, path = "terminal/unix.rs")]
#[cfg_attr(windows, path = "terminal/windows.rs")]
mod terminal;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};

pub(crate) use approval::*;
pub(crate) use binaries::{binary, server_with_aws_kms};
pub(crate) use capy_test_databases::{also_on_postgres, on_same_database};
pub(crate) use existing::{ADOPT, DOTENVY, PRINT_NAMED};
pub(crate) use held::HeldRequest;
pub(crate) use issuer::{SigningKey, unix_time};
pub(crate) use passkey::Passkey;
pub(crate) use postgres::{Postgres, new_database};
pub(crate) use program::target_dir;
pub(crate) use proxy::{Proxy, Reply, Request};
pub(crate) use run::Run;
pub(crate) use runner::CODE;
pub(crate) use running::Running;
pub(crate) use server::{Api, Server, own_address, run_sql};
pub(crate) use switch::Switch;
pub(crate) use system::*;
pub(crate) use team::address;
use tempfile::TempDir;
pub(crate) use terminal::Terminal;

pub(crate) const OWNER: &str = "owner@example.com";
pub(crate) const MANIFEST: &str =
    "[package]\nname = \"app\"\nversion = \"0.1.0\"\nedition = \"2024\"\n";

/// For the packages that tests compile. Their dependencies build sooner without debug information.
const CARGO_CONFIG: &str = "[profile.dev.package.'*']\ndebug = false\n";

pub(crate) fn repository() -> &'static Path {
    static DIR: LazyLock<PathBuf> = LazyLock::new(|| real_path(env!("CARGO_MANIFEST_DIR")));
    DIR.parent().unwrap()
}

/// A checkout, on a machine with its own home folder.
#[derive(Clone)]
pub(crate) struct Repo {
    pub(crate) dir: PathBuf,
    pub(crate) home: PathBuf,
    pub(crate) top: Arc<TempDir>,
}

impl Repo {
    /// A lone package in a new git repository, which Capy has not seen.
    pub(crate) fn bare(dotenv: impl AsRef<[u8]>) -> Self {
        let top = Arc::new(tempfile::tempdir().unwrap());
        let path = real_path(top.path());
        let repo = Self {
            dir: path.join("app"),
            home: path.join("home"),
            top,
        };
        repo.write("../.cargo/config.toml", CARGO_CONFIG);
        repo.write("Cargo.toml", MANIFEST);
        repo.write("src/main.rs", "fn main() {}\n");
        repo.write(".env", dotenv);
        repo.git("init --quiet --initial-branch main");
        repo
    }

    /// Synced in local mode.
    pub(crate) fn local(dotenv: &str) -> Self {
        let repo = Self::bare(dotenv);
        repo.capy("sync --phrase-file ../phrase").ok();
        repo
    }

    /// Synced through `url`, which is `server` or stands in front of it.
    pub(crate) fn through(url: &str, server: &Server, dotenv: &str) -> Self {
        let repo = Self::bare(dotenv);
        repo.login(url, server, OWNER);
        repo.capy(&format!("init --server {url} --phrase-file ../phrase"))
            .ok();
        repo.capy("sync").ok();
        repo
    }

    pub(crate) fn on(server: &Server, dotenv: &str) -> Self {
        Self::through(&server.url, server, dotenv)
    }

    pub(crate) fn login(&self, url: &str, server: &Server, email: &str) {
        self.capy_with(
            &format!("login --server {url} --email {email}"),
            server.login_code(email),
        )
        .ok();
    }

    /// Another folder on the same machine.
    pub(crate) fn at(&self, path: &str) -> Self {
        Self {
            dir: self.dir.join(path),
            ..self.clone()
        }
    }

    /// A fresh clone on the same machine, with all that git would take committed first.
    pub(crate) fn fresh_clone(&self, name: &str) -> Self {
        self.commit();
        self.git(&format!("clone --quiet . ../{name}"));
        Self {
            dir: self.dir.with_file_name(name),
            ..self.clone()
        }
    }

    /// A fresh clone that has synced.
    pub(crate) fn second(&self, name: &str) -> Self {
        let clone = self.fresh_clone(name);
        clone.capy("sync").ok();
        clone
    }

    pub(crate) fn commit(&self) {
        self.git("add --all");
        self.git("commit --quiet --allow-empty --message work");
    }

    /// A command with none of the test's own environment but what finds the toolchain.
    pub(crate) fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        system::clear_environment(&mut command, self.top.path());
        command.current_dir(&self.dir).env("CAPY_HOME", &self.home);
        command.env("PATH", search_path(&[])).env("CARGO", cargo());
        // Git for Windows is often set to check files out with CRLF.
        command.env("GIT_CONFIG_NOSYSTEM", "1");
        let cargo_home = std::env::var_os("CARGO_HOME").map_or_else(
            || std::env::home_dir().unwrap().join(".cargo"),
            PathBuf::from,
        );
        command
            .env("CARGO_HOME", cargo_home)
            .env("CARGO_TARGET_DIR", target_dir());
        command
            .env("CARGO_NET_OFFLINE", "true")
            .env("CARGO_INCREMENTAL", "0");
        command
    }

    pub(crate) fn capy_command(&self, arguments: &str) -> Command {
        let mut command = self.command(binary("cargo-capy"));
        command.arg("capy").args(arguments.split_whitespace());
        command
    }

    pub(crate) fn capy(&self, arguments: &str) -> Run {
        self.capy_with(arguments, "")
    }

    pub(crate) fn capy_with(&self, arguments: &str, input: impl AsRef<[u8]>) -> Run {
        Run::of(&mut self.capy_command(arguments), input.as_ref())
    }

    pub(crate) fn capy_in(&self, variables: &[(&str, &str)], arguments: &str) -> Run {
        Run::of(
            self.capy_command(arguments).envs(variables.iter().copied()),
            b"",
        )
    }

    /// Runs a command whose output nobody reads any more.
    pub(crate) fn capy_unheard(&self, arguments: &str) -> Run {
        let (_, closed) = std::io::pipe().unwrap();
        let output = self
            .capy_command(arguments)
            .stdout(closed)
            .output()
            .unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        Run {
            status: output.status,
            stdout: String::new(),
            stderr,
        }
    }

    /// Runs a command that must fail with `code`, and checks that it changed no file.
    #[track_caller]
    pub(crate) fn refuses(&self, arguments: &str, code: i32) -> Run {
        let before = self.files();
        let run = self.capy(arguments).exits(code);
        assert!(before == self.files(), "`{arguments}` changed a file");
        run
    }

    pub(crate) fn try_git(&self, arguments: &str) -> Run {
        let mut git = self.command("git");
        git.args(["-c", "user.name=Test", "-c", "user.email=test@example.com"]);
        Run::of(git.args(arguments.split_whitespace()), b"")
    }

    #[track_caller]
    pub(crate) fn git(&self, arguments: &str) -> String {
        self.try_git(arguments).ok().stdout
    }

    #[track_caller]
    pub(crate) fn get(&self, arguments: &str) -> String {
        let printed = self.capy(&format!("get {arguments}")).ok().stdout;
        printed.strip_suffix('\n').unwrap_or(&printed).to_owned()
    }

    #[track_caller]
    pub(crate) fn set(&self, arguments: &str, value: &str) {
        self.capy_with(&format!("set {arguments}"), value).ok();
    }

    /// The environment that a program gets.
    #[track_caller]
    pub(crate) fn program_sees(
        &self,
        variables: &[(&str, &str)],
        flags: &str,
    ) -> BTreeMap<String, String> {
        let output = self
            .capy_in(variables, &format!("exec {flags} -- env -0"))
            .ok()
            .stdout;
        let pairs = output
            .split_terminator('\0')
            .map(|pair| pair.split_once('=').unwrap());
        pairs
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.dir.join(file)).unwrap()
    }

    pub(crate) fn write(&self, file: &str, bytes: impl AsRef<[u8]>) {
        let path = self.dir.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub(crate) fn append(&self, file: &str, text: &str) {
        self.write(file, self.read(file) + text);
    }

    pub(crate) fn remove(&self, file: &str) {
        let path = self.dir.join(file);
        if path.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
        .unwrap();
    }

    /// What stands after `NAME=` in `.env`.
    pub(crate) fn raw(&self, name: &str) -> String {
        let prefix = format!("{name}=");
        self.read(".env")
            .lines()
            .find_map(|line| line.strip_prefix(&prefix))
            .unwrap()
            .to_owned()
    }

    /// Replaces a variable's text in `.env`, or deletes its line.
    pub(crate) fn edit(&self, name: &str, text: Option<&str>) {
        let old = format!("{name}={}\n", self.raw(name));
        let new = text
            .map(|text| format!("{name}={text}\n"))
            .unwrap_or_default();
        self.write(".env", self.read(".env").replacen(&old, &new, 1));
    }

    /// A value from the metadata in `Cargo.toml`.
    pub(crate) fn setting(&self, key: &str) -> String {
        let prefix = format!("{key} = \"");
        self.read("Cargo.toml")
            .lines()
            .find_map(|line| line.strip_prefix(&prefix)?.strip_suffix('"'))
            .unwrap()
            .to_owned()
    }

    /// The one file in the home folder whose path ends so.
    pub(crate) fn home_file(&self, end: &str) -> PathBuf {
        let found: Vec<_> = files_under(&self.home)
            .into_keys()
            .filter(|path| path.to_str().unwrap().replace('\\', "/").ends_with(end))
            .collect();
        assert_eq!(found.len(), 1, "{found:?}");
        found[0].clone()
    }

    pub(crate) fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = files_under(&self.dir);
        files.retain(|path, _| !path.starts_with(self.dir.join(".git")));
        files
    }
}

/// Every file below `dir` with its bytes, and every folder with none.
pub(crate) fn files_under(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(dir).into_iter().flatten() {
        let path = entry.unwrap().path();
        files.extend(files_under(&path));
        files.insert(
            path.clone(),
            if path.is_file() {
                fs::read(&path).unwrap()
            } else {
                Vec::new()
            },
        );
    }
    files
}

/// Waits until `ready` gives something.
#[track_caller]
pub(crate) fn until<T>(what: &str, mut ready: impl FnMut() -> Option<T>) -> T {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
    loop {
        if let Some(found) = ready() {
            return found;
        }
        assert!(
            std::time::Instant::now() < deadline,
            "gave up waiting for {what}"
        );
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// A service that a test started. Dropping it kills it.
pub(crate) struct Daemon(pub(crate) std::process::Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A loopback address and port that no other test has.
pub(crate) fn free_socket() -> std::net::SocketAddr {
    std::net::TcpListener::bind((own_address(), 0))
        .unwrap()
        .local_addr()
        .unwrap()
}
