//! Every route against every kind of caller.

use capy_test_databases::also_on_postgres;

use super::world::{OK, World};
use crate::http::routes::table;

pub(super) const CALLERS: [&str; 9] = [
    "none", "expired", "stranger", "kicked", "reader", "scoped", "member", "admin", "owner",
];

/// The route, a word that picks its request, and each caller's status. `scoped` has only `dev`.
pub(super) type Row = (&'static str, &'static str, [u16; 9]);

/// The rows for an org with no guard.
#[rustfmt::skip]
pub(super) const ROWS: &[Row] = &[
    //                                                    none expired stranger kicked reader scoped member admin owner
    ("GET /healthz", "",                                  [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /readyz", "",                                   [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /openapi.json", "",                             [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /sso", "ticket",                               [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /sso/code", "ticket",                          [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /sso/browser", "ticket",                       [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /sso/browser/code", "ticket",                  [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /login-codes", "person",                       [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /login", "wrong code",                         [401, 401, 401, 401, 401, 401, 401, 401, 401]),
    ("GET /session", "",                                  [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /session", "",                               [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /sessions", "",                              [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs", "org",                                 [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "device",                   [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "others' invite",           [401, 401, 403, 401, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/wrap", "next device",              [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/wrap", "invite",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/wrap", "invite self",              [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "invite owner",             [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/co-decrypt", "own key",            [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/co-decrypt", "others' key",        [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/co-decrypt", "others' code",       [401, 401, 403, 401, 403, 403, 403, 403, 403]),
    ("DELETE /orgs/{org}/invites/{invite}", "",           [401, 401, 403, 403, 403, 403, OK,  403, 403]),
    ("POST /orgs/{org}/rotation", "rotation",             [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/hand-overs", "kept phrase",        [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/hand-overs", "kept key",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/devices/{device}/hand-overs", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/devices/{device}/hand-overs", "others' proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/devices/{device}/wrap", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/devices/{device}/receipt", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("GET /orgs/{org}/key-holders", "",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/key-files", "deploy",              [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("PUT /orgs/{org}/pause", "",                         [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("DELETE /orgs/{org}/pause", "",                      [401, 401, 403, 403, 403, OK,  OK,  OK,  OK]),
    ("PUT /orgs/{org}/moved", "moved",                    [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/repairs", "repair",                [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/deploys/{deploy}/maker", "",       [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /deploy/{deploy}/key-file", "claim",           [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/key-file", "unspent claim",   [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("GET /orgs/{org}/leases", "",                        [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("PUT /orgs/{org}/leases", "lease",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/environments/{env}/head", "",
                                                          [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("POST /deploy/{deploy}/head", "claim",               [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/head", "key as claim",        [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("GET /orgs/{org}/members", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/admissions", "",                    [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/grants", "make admin",             [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/grants", "make owner",             [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/grants", "demote owner",           [401, 401, 403, 403, 403, 403, 403, 403, 409]),
    ("POST /orgs/{org}/dated-grants", "date",             [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/dated-grants", "past date",        [401, 401, 403, 403, 403, 403, 403, 400, 400]),
    ("POST /orgs/{org}/dated-invites", "dated invite",    [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/dated-invites", "past invite",     [401, 401, 403, 403, 403, 403, 403, 400, 400]),
    ("POST /orgs/{org}/kick", "person",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/kick", "self",                     [401, 401, 403, 403, OK,  OK,  OK,  OK,  409]),
    ("POST /orgs/{org}/kick", "owner",                    [401, 401, 403, 403, 403, 403, 403, 403, 409]),
    ("GET /orgs/{org}/devices", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/devices/{device}/key-files", "",    [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/devices/{device}/key-files", "owner's",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("DELETE /orgs/{org}/devices/{device}", "",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("DELETE /orgs/{org}/devices/{device}", "owner's",    [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/deploys", "deploy",                [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/bound-deploys", "bound",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/bound-deploys", "bound to anyone", [401, 401, 403, 403, 403, 403, 403, 400, 400]),
    ("GET /orgs/{org}/deploys", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /orgs/{org}/deploys/{deploy}", "",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /deploy/{deploy}/decrypt", "claim",            [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/decrypt", "key as claim",     [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /deploy/{deploy}/revisions", "claim",          [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/blobs/{blob}", "unspent claim",
                                                          [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /deploy/{deploy}/revisions", "unspent claim",  [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /deploy/{deploy}/blobs/{blob}", "claim",       [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/blobs/{blob}", "key as claim", [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/revisions", "next key",            [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/exposures", "",                     [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/events", "",                        [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/blobs/{blob}", "",                  [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("PUT /orgs/{org}/blobs/{blob}", "",                  [401, 401, 403, 403, 403, OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "dev",                 [401, 401, 403, 403, 403, OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "production",          [401, 401, 403, 403, 403, 403, OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "removal",             [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/imports", "import",                [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("GET /orgs/{org}/heads", "",                         [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/heads", "",      [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/environments/{env}/revisions", "",
                                                          [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/environments/{env}/set-aside", "",
                                                          [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
];

/// The rows for the org that [`World::guard_for_table`] leaves.
#[rustfmt::skip]
pub(super) const GUARDED_ROWS: &[Row] = &[
    //                                                    none expired stranger kicked reader scoped member admin owner
    ("GET /orgs/{org}/guards", "",                        [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("PUT /orgs/{org}/guards", "box",                     [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("PUT /orgs/{org}/guards", "box with the phrase",     [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("PUT /orgs/{org}/proof", "check",                    [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("PUT /orgs/{org}/proof", "check with the phrase",    [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/passkeys", "",                      [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/approvals", "read",                [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("POST /orgs/{org}/approvals", "change",              [401, 401, 403, 403, 403, 403, OK,  OK,  OK]),
    ("POST /orgs/{org}/approvals", "mint",                [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/approvals", "rotate_seed",         [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/approvals", "new passkey",         [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/approvals/{request}/progress", "member's approved",
                                                          [401, 401, 403, 403, 404, 404, OK,  404, 404]),
    ("GET /orgs/{org}/approvals/{request}/progress", "wrong secret",
                                                          [401, 401, 403, 403, 404, 404, 404, 404, 404]),
    ("POST /orgs/{org}/approvals/{request}/redemption", "member's approved",
                                                          [401, 401, 403, 403, 404, 404, OK,  404, 404]),
    ("POST /orgs/{org}/approvals/{request}/redemption", "wrong secret",
                                                          [401, 401, 403, 403, 404, 404, 404, 404, 404]),
    ("POST /orgs/{org}/approvals/{request}/redemption", "owner's pending",
                                                          [401, 401, 403, 403, 404, 404, 404, 404, 403]),
    ("GET /approve.css", "",                              [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /approve.js", "",                               [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /approve/{org}/{request}", "",                  [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /approve/{org}/{request}/request", "owner's pending",
                                                          [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /approve/{org}/{request}/request", "",          [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /approve/{org}/{request}/challenge", "typed code",
                                                          [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /approve/{org}/{request}/answer", "signature", [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /approve/{org}/{request}/denial", "owner's pending",
                                                          [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /approve/{org}/{request}/denial", "member's approved",
                                                          [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    // No role is enough for these without an approval or the phrase.
    ("POST /orgs/{org}/revisions", "guarded push",        [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/imports", "guarded import",        [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/deploys", "guarded deploy",        [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/key-files", "guarded deploy",      [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("PUT /orgs/{org}/moved", "moved",                    [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("PUT /orgs/{org}/leases", "lease",                   [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    // A client that does not say that it knows of guards is told to upgrade.
    ("GET /orgs/{org}/heads", "",                         [401, 401, 403, 403, 409, OK,  409, 409, 409]),
    ("GET /orgs/{org}/projects/{project}/heads", "",      [401, 401, 403, 403, 409, OK,  409, 409, 409]),
];

#[test]
fn every_route_has_a_row() {
    for route in table() {
        let name = format!("{} {}", route.method, route.path);
        assert!(
            ROWS.iter()
                .chain(GUARDED_ROWS)
                .any(|(row, ..)| *row == name),
            "{name} has no row"
        );
    }
}

#[also_on_postgres]
#[tokio::test]
async fn every_route_answers_each_caller_as_the_table_says() {
    let mut world = World::build().await;
    check_rows(&world, ROWS).await;
    world.guard_for_table().await;
    check_rows(&world, GUARDED_ROWS).await;
}

async fn check_rows(world: &World, rows: &[Row]) {
    for (route, case, statuses) in rows {
        let route = world.route(route, case);
        for (who, expected) in CALLERS.into_iter().zip(statuses) {
            let (status, reply) = world.send(who, &route, &world.body(who, case)).await;
            assert_eq!(status, *expected, "{who}: {route} ({case}): {reply}");
            assert!(
                who != "scoped"
                    || route.ends_with(".json")
                    || route.contains("/deploy/")
                    || route.contains("/approve/")
                    || !reply.to_string().contains("production"),
                "{route} shows what is out of scope"
            );
            // Each request must meet the same state, so a write is undone. A refusal needs no reset,
            // since the tests in `in_flight` show that it changes nothing.
            if status == OK && !route.starts_with("GET") {
                world.reset().await;
            }
        }
    }
}
