//! The route table.

mod approvals;
mod deploys;
mod guards;
mod health;
mod history;
mod keys;
mod leases;
pub(crate) mod openapi;
mod orgs;
mod page;
mod rotations;
mod runners;
mod sessions;
mod sso;
mod team;
#[cfg(test)]
#[cfg(feature = "bin")]
mod tests;
mod unlocks;
mod waits;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware;
use axum::routing::{MethodRouter, on};
use capy_core::MAX_FILE_BYTES;
use capy_core::wire::Reason;

use crate::audit::{DEPLOY, READ, UNLOCK};
use crate::http::Service;
use crate::http::error::ApiError;
use crate::http::middleware::audit;
use crate::model::limits::{MAX_ANONYMOUS_BYTES, MAX_JSON_BYTES};

const KEY_FILE: &str = "key-file";

struct Route {
    method: Method,
    path: &'static str,
    /// Its name in the audit log, unless the handler gives a finer one.
    action: &'static str,
    /// Its summary in the OpenAPI document.
    summary: &'static str,
    max_body: usize,
    handler: MethodRouter<Service>,
    /// Adds what the handler's signature says to the route's OpenAPI operation.
    describe: fn(&mut serde_json::Value, &mut schemars::SchemaGenerator),
}

fn route<T: 'static, A, H: Handler<T, Service> + openapi::Signature<A>>(
    method: Method,
    path: &'static str,
    action: &'static str,
    handler: H,
    summary: &'static str,
) -> Route {
    let filter = method.clone().try_into().expect("a standard method");
    let handler = on(filter, handler);
    let max_body = if path.starts_with("/orgs") {
        MAX_JSON_BYTES
    } else {
        MAX_ANONYMOUS_BYTES
    };
    Route {
        method,
        path,
        action,
        summary,
        max_body,
        handler,
        describe: H::describe,
    }
}

impl Route {
    /// Lets the route take a body as large as a file.
    fn large(self) -> Self {
        Self {
            max_body: MAX_FILE_BYTES,
            ..self
        }
    }
}

/// Every route. Each needs a row in `tests/access_table.rs`.
#[rustfmt::skip]
fn table() -> Vec<Route> {
    use Method as M;
    vec![
        route(M::GET, "/healthz", READ, health::alive, "Answers while the process runs"),
        route(M::GET, "/readyz", READ, health::ready, "Answers while this replica can serve, and can write"),
        route(M::GET, "/openapi.json", READ, openapi::serve, "Gives this document"),
        route(M::POST, "/login-codes", READ, sessions::mail_code, "Mails a login code"),
        route(M::POST, "/login", READ, sessions::login, "Trades a login code for a session"),
        route(M::POST, "/sso", READ, sso::start, "Starts a single sign-on"),
        route(M::POST, "/sso/code", READ, sso::finish, "Trades its ticket for a login code, once the person has agreed"),
        route(M::POST, "/sso/browser", READ, sso::start_in_browser, "Starts a single sign-on in a browser, which returns to the caller's machine"),
        route(M::POST, "/sso/browser/code", READ, sso::finish_in_browser, "Trades its ticket and the provider's code for a login code"),
        route(M::GET, "/session", READ, sessions::account, "Describes the session"),
        route(M::DELETE, "/session", READ, sessions::logout, "Ends the session"),
        route(M::DELETE, "/sessions", READ, sessions::logout_everywhere, "Ends all of the user's sessions"),
        route(M::POST, "/orgs", "create-org", orgs::create, "Creates an org"),
        route(M::POST, "/orgs/{org}/wrap", "add-device", keys::wrap, "Makes a device or an invite, and puts the outer wrap around `inner`"),
        route(M::POST, "/orgs/{org}/co-decrypt", UNLOCK, unlocks::co_decrypt, "Strips the outer wrap, for the caller's own live device or invite, and grants the leases of the projects in `lease`"),
        route(M::DELETE, "/orgs/{org}/invites/{invite}", READ, keys::spend_invite, "Spends an invite, once its key is saved"),
        route(M::POST, "/orgs/{org}/rotation", "rotate-seed", rotations::rotate, "Moves every head to a new phrase, and ends all other devices, invites and deploy tokens").large(),
        route(M::POST, "/orgs/{org}/hand-overs", "rotate-env", rotations::rotate_and_hand_over, "Moves heads to new keys or a new phrase, and keeps the keys for the devices and deploy tokens that it names").large(),
        route(M::PUT, "/orgs/{org}/pause", "pause", rotations::pause, "Answers ordinary pushes with 503 for 20 seconds, so that a rotation can finish"),
        route(M::DELETE, "/orgs/{org}/pause", READ, rotations::resume, "Ends the caller's own pause"),
        route(M::POST, "/orgs/{org}/devices/{device}/hand-overs", "take-keys", rotations::hand_overs, "A co-decrypt that also gives the keys that wait for the caller's device"),
        route(M::POST, "/orgs/{org}/devices/{device}/wrap", READ, rotations::renew, "Puts the outer wrap around that device's new keyring"),
        route(M::POST, "/orgs/{org}/devices/{device}/receipt", READ, rotations::receipt, "Deletes the hand-overs that the device has saved"),
        route(M::GET, "/orgs/{org}/key-holders", READ, rotations::key_holders, "Lists the devices that are behind, and those who have lost the right to the present master key"),
        route(M::POST, "/orgs/{org}/key-files", KEY_FILE, keys::key_file, "Records that the caller is writing a key file"),
        route(M::PUT, "/orgs/{org}/moved", "move", orgs::set_moved, "Refuses all pushes from now on, or takes them again"),
        route(M::GET, "/orgs/{org}/leases", READ, leases::terms, "Lists how long each environment's leases last"),
        route(M::PUT, "/orgs/{org}/leases", "set-lease", leases::set_term, "Sets that for one environment"),
        route(M::GET, "/orgs/{org}/projects/{project}/environments/{env}/head", READ, waits::as_member, "Gives the head's id once it is not `head`, or after at most 20 seconds"),
        route(M::POST, "/deploy/{deploy}/head", READ, waits::as_runner, "The same for a deploy token's environment. It spends no use"),
        route(M::GET, "/orgs/{org}/members", READ, team::roster, "Lists members and pending invites, in pages if asked"),
        route(M::GET, "/orgs/{org}/admissions", READ, team::admissions, "Gives the history of who let whom in"),
        route(M::POST, "/orgs/{org}/grants", "set-member", team::regrant, "Changes a member"),
        route(M::POST, "/orgs/{org}/dated-grants", "set-member", team::regrant_with_date, "Changes a member and their end date"),
        route(M::POST, "/orgs/{org}/dated-invites", "invite", keys::invite_with_date, "Makes an invite whose access ends by itself, and puts the outer wrap around `inner`"),
        route(M::POST, "/orgs/{org}/kick", "kick", team::kick, "Removes a member, or withdraws their invites"),
        route(M::GET, "/orgs/{org}/devices", READ, team::devices, "Lists devices"),
        route(M::GET, "/orgs/{org}/devices/{device}/key-files", READ, team::key_files, "Lists the key files that a device wrote, if their keys are still in use"),
        route(M::DELETE, "/orgs/{org}/devices/{device}", "revoke-device", team::revoke_device, "Revokes a device"),
        route(M::POST, "/orgs/{org}/deploys", "mint-deploy", deploys::mint, "Mints a deploy token"),
        route(M::POST, "/orgs/{org}/bound-deploys", "mint-deploy", deploys::mint_bound, "Mints one that works only with an ID token of its pipeline, on every route under /deploy"),
        route(M::GET, "/orgs/{org}/deploys", READ, deploys::list, "Lists deploy tokens"),
        route(M::DELETE, "/orgs/{org}/deploys/{deploy}", "revoke-deploy", deploys::revoke, "Revokes a deploy token"),
        route(M::POST, "/orgs/{org}/deploys/{deploy}/maker", "take-deploy", deploys::take, "Makes a deploy token the caller's"),
        route(M::POST, "/deploy/{deploy}/decrypt", DEPLOY, runners::decrypt, "Counts a use, strips the outer wrap, and gives any later keys. The same `attempt` is not counted again for 10 minutes"),
        route(M::POST, "/deploy/{deploy}/revisions", READ, runners::chain, "Within those minutes, gives the environment's head and up to 500 revisions"),
        route(M::POST, "/deploy/{deploy}/blobs/{blob}", READ, runners::blob, "Within those minutes, gives one of the environment's blobs"),
        route(M::POST, "/deploy/{deploy}/key-file", KEY_FILE, runners::key_file, "Within those minutes, records that the runner is writing a key file"),
        route(M::GET, "/orgs/{org}/guards", READ, guards::list, "Lists the guarded environments"),
        route(M::PUT, "/orgs/{org}/guards", "guard", guards::put, "With the proof in the header `capy-proof`, stores a guard's box and rule"),
        route(M::PUT, "/orgs/{org}/proof", "show-phrase", guards::register_proof, "Checks the proof in that header, or registers it if the org has none"),
        route(M::GET, "/orgs/{org}/passkeys", READ, guards::passkeys, "Lists passkeys"),
        route(M::POST, "/orgs/{org}/approvals", "ask-approval", approvals::ask, "Asks for an approval, and gives its link and its code"),
        route(M::GET, "/orgs/{org}/approvals/{request}/progress", READ, approvals::progress, "With the request's secret in the header `capy-ticket`, gives its state once it is not pending, or after at most 20 seconds"),
        route(M::POST, "/orgs/{org}/approvals/{request}/redemption", READ, approvals::redeem, "With that header, gives an approved request's boxes, once. The header then allows its action, once for each environment"),
        route(M::GET, "/approve.css", READ, page::styles, "Gives the styles of the page for approvals"),
        route(M::GET, "/approve.js", READ, page::script, "Gives its script"),
        route(M::GET, "/approve/{org}/{request}", READ, page::html, "Gives the page"),
        route(M::GET, "/approve/{org}/{request}/request", READ, page::request, "Describes the request to the page"),
        route(M::POST, "/approve/{org}/{request}/challenge", "approval", page::challenge, "Checks the typed code, and gives a WebAuthn challenge"),
        route(M::POST, "/approve/{org}/{request}/answer", "approval", page::answer, "Takes the answer to that challenge"),
        route(M::POST, "/approve/{org}/{request}/denial", "deny", page::deny, "Denies the request"),
        route(M::GET, "/orgs/{org}/exposures", READ, team::exposures, "Gives the newest revisions under the keys that former members held"),
        route(M::GET, "/orgs/{org}/events", READ, team::events, "Gives up to 1,000 audit events, newest first"),
        route(M::GET, "/orgs/{org}/blobs/{blob}", READ, history::blob, "Gives a blob"),
        route(M::PUT, "/orgs/{org}/blobs/{blob}", "push", history::put_blob, "Stores a blob").large(),
        route(M::POST, "/orgs/{org}/revisions", "push", history::push, "Pushes a revision if its parent is the head. Repeating a push is harmless"),
        route(M::POST, "/orgs/{org}/repairs", "repair-env", history::repair, "Sets the revisions after a parent aside, and pushes another in their place"),
        route(M::POST, "/orgs/{org}/imports", "import", history::import, "Appends history from another server").large(),
        route(M::GET, "/orgs/{org}/heads", READ, history::all_heads, "Gives the newest revision of each environment in the caller's scope"),
        route(M::GET, "/orgs/{org}/projects/{project}/heads", READ, history::heads, "Gives the same for one project"),
        route(M::GET, "/orgs/{org}/projects/{project}/environments/{env}/revisions", READ, history::revisions, "Gives up to 500 revisions, oldest first"),
        route(M::GET, "/orgs/{org}/projects/{project}/environments/{env}/set-aside", READ, history::set_aside, "Gives up to 500 of the revisions that repairs set aside, in the order of their ids"),
    ]
}

pub(crate) fn router(service: Service) -> Router {
    let mut router = Router::new();
    for route in table() {
        let audited =
            middleware::from_fn_with_state((service.clone(), route.action), audit::record);
        let body_limit = DefaultBodyLimit::max(route.max_body);
        router = router.route(route.path, route.handler.route_layer((audited, body_limit)));
    }
    router
        .fallback(async || ApiError::new(Reason::NotFound, "there is no such route"))
        .with_state(service)
}
