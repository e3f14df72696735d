//! One secret that several projects and environments hold.

use crate::harness::*;
use crate::projects::three;

const OLD: &str = "sk_old_Xq7vL2pR9zT4";
const NEW: &str = "sk_new_Mk3bW8nC5yH1";

/// Each place that holds the key, as a folder and an environment.
const SHARING: [(&str, &str); 4] = [
    (".", "dev"),
    (".", "production"),
    ("api", "dev"),
    ("api", "production"),
];

/// `jobs` has a key of its own.
fn sharing(server: &Server) -> Repo {
    let repo = three("shared", &server.url, server);
    for (folder, env) in SHARING {
        repo.at(folder).set(&format!("KEY --env {env}"), OLD);
    }
    repo.at("jobs").set("KEY", "sk_own_Zr5tN1wQ8uJ6");
    repo
}

fn keys(repo: &Repo) -> [String; 4] {
    SHARING.map(|(folder, env)| repo.at(folder).get(&format!("KEY --env {env}")))
}

#[test]
fn plain_set_says_where_the_old_value_is_and_names_the_command_that_finishes() {
    let server = Server::start();
    let repo = sharing(&server);
    let finish = "set KEY --env dev --from dev --everywhere";
    repo.capy_with("set KEY --yes", NEW)
        .ok()
        .says("still has the old value in production, dev in api, production in api")
        .says(finish)
        .hides("jobs");
    assert_eq!(keys(&repo), [NEW, OLD, OLD, OLD]);

    repo.capy(finish)
        .ok()
        .says("another value in dev in jobs")
        .hides("sk_");
    assert_eq!(keys(&repo), [NEW; 4]);
    assert_eq!(repo.at("jobs").get("KEY"), "sk_own_Zr5tN1wQ8uJ6");
    repo.capy("sync --locked").ok();
}

#[test]
fn terminal_offers_to_change_the_copies() {
    let server = Server::start();
    let repo = sharing(&server);
    let mut terminal = Terminal::run(repo.capy_command("set KEY"));
    terminal.answer("(hidden)", NEW);
    terminal.answer("Change it there too?", "yes");
    terminal.exits(0);
    assert_eq!(keys(&repo), [NEW; 4]);
}

#[test]
fn run_that_could_not_write_a_copy_is_finished_even_with_another_random_value() {
    let server = Server::start();
    let repo = sharing(&server);
    let api = repo.at("api");
    let synced = api.read(".env");
    api.edit("KEY", Some("my-draft"));
    repo.capy("set KEY --generate --everywhere")
        .exits(3)
        .says("may still have the old value in 1 place")
        .says("dev in api");
    assert_eq!(api.raw("KEY"), "my-draft");
    api.write(".env", synced);
    let [first, _, missed, reached] = keys(&repo);
    assert!(missed == OLD && reached == first);

    repo.capy("set KEY --generate --everywhere").ok();
    let second = repo.get("KEY");
    assert_ne!(second, first);
    assert_eq!(keys(&repo), [second.as_str(); 4]);

    // Once a run is finished, a place that goes back to the old value has a value of its own.
    api.set("KEY", OLD);
    repo.capy_with("set KEY --everywhere", NEW).ok();
    assert_eq!(keys(&repo), [NEW, NEW, OLD, NEW]);
}

#[test]
fn environment_that_was_given_its_own_value_does_not_hand_it_on() {
    let repo = Repo::local(&format!("KEY={OLD}\n"));
    repo.capy("env add production --from dev").ok();
    let synced = repo.read(".env.production");
    repo.write(".env.production", "KEY=my-draft\n");
    repo.capy("set KEY --generate --everywhere").exits(3);
    repo.write(".env.production", synced);

    repo.set("KEY", NEW);
    for value in [NEW, "sk_third_Zr5tN1wQ8uJ6"] {
        repo.capy_with("set KEY --everywhere", value)
            .ok()
            .says("KEY stays in production, whose value dev has had too");
        assert_eq!(repo.get("KEY --env production"), OLD);
    }
}

#[test]
fn real_password_in_a_url_is_shared_and_a_stock_one_is_not() {
    let repo = Repo::local(
        "URL=postgres://app:Zr5tN1wQ8uJ6kk@db.internal/APP_MAIN\nDB_PASSWORD=postgres\n",
    );
    repo.capy("env add production --from dev").ok();
    for (name, in_dev) in [("URL", NEW), ("DB_PASSWORD", "postgres")] {
        repo.capy_with(&format!("set {name} --env production --everywhere"), NEW)
            .ok();
        assert_eq!(repo.get(name), in_dev);
    }
}

#[test]
fn placeholder_is_no_shared_secret_and_empty_input_changes_nothing() {
    let repo = Repo::local("KEY=your-key-here\n");
    repo.capy("env add production --from dev").ok();
    repo.capy_with("set KEY --env production --everywhere", NEW)
        .ok()
        .says("KEY stays in dev");
    assert_eq!(repo.get("KEY"), "your-key-here");
    repo.refuses("set KEY --everywhere", 1)
        .says("input was empty");
}

#[test]
fn guarded_copy_is_unchecked_unless_it_is_named_and_one_out_of_reach_is_named() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    owner.set("KEY", OLD);
    owner.set("KEY --env production", OLD);
    let sam = owner.teammate(&server, "sam", "--env dev");
    sam.capy_with("set KEY --everywhere", NEW)
        .ok()
        .says("KEY in production is unchecked, since you hold no key");

    let passkey = owner.guard("");
    owner
        .capy_with("set KEY --everywhere --yes", OLD)
        .ok()
        .says("KEY in production is unchecked, since it is guarded")
        .hides(ASKS);
    let asking = owner.asks_with("set KEY --env production --everywhere", NEW);
    assert!(
        asking
            .page
            .request()
            .to_string()
            .contains("to the same value in dev, production")
    );
    asking
        .approved_by(&[&passkey])
        .ok()
        .says("with no approval in dev");
    assert_eq!(
        [owner.get("KEY"), owner.approved_get(&passkey, "KEY")],
        [NEW; 2]
    );
}
