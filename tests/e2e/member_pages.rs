//! The commands that list an org's members, when the list comes in pages.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use crate::harness::*;

/// An org of three members and an invite, behind a proxy.
fn team() -> (Server, Proxy, Repo) {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let owner = Repo::team(&proxy.url, &server);
    owner.teammate(&server, "dana", "");
    owner.teammate(&server, "sam", "--env dev");
    owner.invite("erin", "");
    (server, proxy, owner)
}

/// Asks the server for pages of one member. After each of the first `changes` pages, it sets a
/// grant anew.
fn shrink_pages(server: &Server, proxy: &Proxy, owner: &Repo, changes: usize) {
    let api = Api {
        url: server.url.clone(),
        ..owner.api()
    };
    let grants = owner.org_path("grants");
    let pages = AtomicUsize::new(0);
    proxy.intercept(move |request, real| {
        if !request.path.contains("/members?") {
            return real();
        }
        let page = api.get(&request.path.replace("limit=20000", "limit=1"));
        if pages.fetch_add(1, Ordering::Relaxed) < changes {
            let grant = json!({"role": "member", "read_only": true, "scope": null});
            let change = json!({"email": "dana@example.com", "grant": grant, "step_down": false});
            assert_eq!(api.post(&grants, change).status, 204);
        }
        page
    });
}

fn pages_fetched(proxy: &Proxy) -> usize {
    let mut seen = proxy.take();
    seen.retain(|(request, _)| request.path.contains("/members?"));
    seen.len()
}

#[also_on_postgres]
#[test]
fn everyone_is_printed_however_many_pages_it_takes() {
    let (server, proxy, owner) = team();
    let commands = ["members", "members --json"];
    let in_one_page = commands.map(|command| owner.capy(command).ok().stdout);
    assert_eq!(in_one_page[0].lines().count(), 4);

    shrink_pages(&server, &proxy, &owner, 0);
    proxy.take();
    assert_eq!(
        commands.map(|command| owner.capy(command).ok().stdout),
        in_one_page
    );
    assert_eq!(pages_fetched(&proxy), 6);

    // A server of an earlier release answers as if there were no parameters.
    let whole = owner.api().get(&owner.org_path("members"));
    proxy.alter("/members?", move |_| whole.clone());
    assert_eq!(
        commands.map(|command| owner.capy(command).ok().stdout),
        in_one_page
    );
}

#[test]
fn list_that_changes_between_pages_is_begun_again_and_never_joined() {
    let (server, proxy, owner) = team();
    shrink_pages(&server, &proxy, &owner, 1);
    proxy.take();
    let listed = owner.capy("members --json").json();
    assert_eq!(listed[0]["email"], "dana@example.com");
    assert_eq!(listed[0]["read_only"], true);
    assert_eq!(pages_fetched(&proxy), 2 + 3);

    shrink_pages(&server, &proxy, &owner, usize::MAX);
    for command in ["members", "kick sam@example.com --rotate --yes"] {
        owner.refuses(command, 1).says("kept changing");
    }
}

#[test]
fn pages_without_end_are_refused() {
    let (_server, proxy, owner) = team();
    proxy.alter("/members?", |page| {
        page.edited(|page| page["next"] = json!("f".repeat(32)))
    });
    assert_eq!(owner.refuses("members", 6).stdout, "");
}

#[test]
fn rotation_succeeds_with_lists_that_are_larger_than_any_blob() {
    let (_server, proxy, owner) = team();
    proxy.intercept(|request, real| {
        let mut reply = real();
        let ends = ["?census=true", "/admissions", "/devices"];
        if ends.iter().any(|end| request.path.ends_with(end)) {
            reply.body += &" ".repeat(17 << 20);
        }
        reply
    });
    owner.capy("env rotate dev --keep-access --yes").ok();
}
