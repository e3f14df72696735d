//! All that users stored with an earlier release still opens. `fixtures/releases/make.sh` says what is in an archive.

use std::path::Path;

use serde_json::json;

use crate::harness::*;

/// What 0.1.0 could not store.
fn open_what_came_later(top: &Repo, lead: Repo, sleeper: Repo) {
    let tokens = |repo: &Repo| [repo.get("TOKEN"), repo.at("web").get("TOKEN")];
    lead.capy("sync --locked").ok();
    assert_eq!(
        lead.capy("env list --json").json()[0]["lease_seconds"],
        8 * 3600
    );
    sleeper.capy("sync").ok();
    assert_eq!(
        [tokens(&lead), tokens(&sleeper)],
        [["after-the-rotation", "of-the-web"]; 2]
    );
    let with = |code: &str| lead.with_code(&top.read(code), "get TOKEN");
    assert_eq!(with("kept-code").ok().stdout, "after-the-rotation\n");
    with("bound-code").exits(4).says("ID token");
    assert!(
        lead.capy("deploy list --json")
            .ok()
            .stdout
            .contains("https://issuer.example.com")
    );
}

/// What 0.1.1 could not store on a server: a guard, a passkey and an end date.
fn open_guarded(top: &Repo, keeper: Repo, guest: Repo) {
    assert!(keeper.read("Cargo.toml").contains("\nversion = 3\n"));
    assert!(keeper.read("capy.lock").contains("\nversion = 2\n"));
    let passkey = Passkey::stored_in(&top.dir.join("keeper-passkey"), "keeper@example.com");
    assert_eq!(keeper.approved_get(&passkey, "TOKEN"), "guarded");
    let with_code = keeper.with_code(&top.read("guarded-code"), "get TOKEN");
    assert_eq!(with_code.ok().stdout, "guarded\n");
    let runner = Repo {
        home: top.dir.join("no-home"),
        ..keeper.clone()
    };
    let mut with_key = runner.capy_command("get TOKEN");
    with_key.env("CAPY_KEY_FILE", "../guarded.key");
    assert_eq!(Run::of(&mut with_key, b"").ok().stdout, "guarded\n");

    assert_eq!(guest.get("TOKEN"), "of-the-keeper");
    guest.capy("get TOKEN --env production").exits(3);
    // The last day of 2099 is included.
    let members = keeper.capy("members").ok().stdout;
    assert!(members.contains("access ends at 2100-01-01"), "{members}");
}

/// What 0.1.1 could not store without a server: a file, a passphrase, and later settings.
fn open_later_local(top: &Repo, loner: Repo, aged: Repo) {
    assert!(loner.read("Cargo.toml").contains("\nversion = 4\n"));
    assert!(loner.read("capy.lock").contains("\nversion = 3\n"));
    loner.capy("sync --locked").ok();
    assert_eq!(loner.get("PORT"), "8080");
    let file = loner.capy_command("get CERT").output().unwrap().stdout;
    assert_eq!(file, b"no text \0\xff");
    let mut terminal = Terminal::run(loner.capy_command("get TOKEN --env production"));
    terminal.answer("Passphrase", top.read("loner-passphrase").trim());
    assert!(terminal.exits(0).contains("under-a-passphrase"));

    assert!(aged.read("Cargo.toml").contains("\nversion = 5\n"));
    assert_eq!(aged.get("TOKEN"), "aged");
}

fn open(archive: &Path) {
    let top = Repo::bare("").at("..");
    Run::of(
        top.command("tar")
            .args(["--no-same-owner", "-xzf"])
            .arg(archive),
        b"",
    )
    .ok();
    let machine = |dir: &str, home: &str| Repo {
        dir: top.top.path().join(dir),
        home: top.top.path().join(home),
        ..top.clone()
    };
    let (owner, scoped, local) = (
        machine("owner", "home-owner"),
        machine("scoped", "home-scoped"),
        machine("local", "home-local"),
    );
    let values = json!({"LEVEL": "debug", "LINES": "one\né\n", "PASSWORD": "second", "URL": "db://second@host"});

    assert_eq!(
        local.capy("export --format json").json(),
        json!({"A": "local"})
    );
    local.set("A", "changed");
    assert_eq!(
        owner
            .capy_with("recover --print --env production", top.read("phrase"))
            .ok()
            .stdout,
        "PASSWORD=live\n"
    );
    let runner = machine("runner", "no-home");
    assert_eq!(runner.get("PASSWORD"), "live");
    runner.remove(".capy");

    // The served database, and then its backup.
    let mut server = Server::stopped(None);
    std::fs::rename(top.dir.join("server"), server.data()).unwrap();
    server.url = owner.setting("server");
    server.resume();
    for is_restored in [false, true] {
        if is_restored {
            server.restore(top.dir.join("backup.db").to_str().unwrap());
        }
        let before = owner.files();
        owner.capy("sync").ok();
        assert!(before == owner.files());
        assert_eq!(owner.capy("export --format json").json(), values);
        assert_eq!(
            owner.capy("diff 1 --values").ok().stdout,
            "+ LINES=one\\né\\n\n- PASSWORD=first\n+ PASSWORD=second\n"
        );
        assert_eq!(
            owner
                .capy("log --env production --json")
                .json()
                .as_array()
                .unwrap()
                .len(),
            3
        );
        assert_eq!(
            owner.capy("status --json").json()["exposed"][0]["email"],
            "gone@example.com"
        );
        assert_eq!(
            owner.capy("audit --action kick --json").json()[0]["target"],
            "gone@example.com"
        );
        assert_eq!(
            (
                scoped.get("URL"),
                scoped.capy("get PASSWORD --env production").status.code()
            ),
            ("db://second@host".into(), Some(4))
        );
        assert_eq!(
            runner
                .with_code(&top.read("deploy-code"), "get PASSWORD")
                .ok()
                .stdout,
            "live\n"
        );
        let invitee = machine("runner", &format!("home-invitee-{is_restored}"));
        invitee
            .redeem(&server, "invitee", &top.read("invite-code"))
            .ok();
        assert_eq!(invitee.capy("export --format json").json(), values);
    }
    if top.dir.join("lead").exists() {
        open_what_came_later(
            &top,
            machine("lead", "home-lead"),
            machine("sleeper", "home-sleeper"),
        );
    }
    if top.dir.join("keeper").exists() {
        open_guarded(
            &top,
            machine("keeper", "home-keeper"),
            machine("guest", "home-guest"),
        );
        open_later_local(
            &top,
            machine("loner", "home-loner"),
            machine("aged", "home-aged"),
        );
    }
    owner.set("PASSWORD", "third");
    scoped.capy("sync").ok();
    assert_eq!(scoped.get("URL"), "db://third@host");

    // Its lock still builds, and its key file still opens what that embeds.
    runner.replace("Cargo.toml", "[dependencies]\n", "");
    let program = runner.embedding("old-lock");
    program.replace(
        "Cargo.toml",
        "A = {}\nPORT = { type = \"u16\" }\nEXTRA = { optional = true }\n",
        "PASSWORD = {}\n",
    );
    let main = "capy_runtime::include_secrets!();\nfn main() { print!(\"{}\", capy_runtime::ExposeSecret::expose_secret(&Secrets::load().unwrap().password)); }";
    program.write("src/main.rs", main);
    assert_eq!(
        program
            .ship("old-lock")
            .run_shipped(&[("CAPY_KEY_FILE", "../production.key")])
            .ok()
            .stdout,
        "live"
    );
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "needs `ifconfig lo0 alias 127.2.0.1`")]
fn everything_that_each_release_stored_still_opens() {
    let mut archives: Vec<_> = files_under(&repository().join("fixtures/releases"))
        .into_keys()
        .collect();
    archives.retain(|path| path.extension().is_some_and(|extension| extension == "gz"));
    assert!(!archives.is_empty());
    archives.iter().for_each(|archive| open(archive));
}
