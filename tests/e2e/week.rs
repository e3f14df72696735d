//! A week of a team's ordinary work, from a preview environment to a contractor who lapses.

use crate::end_dates::reach_end_dates;
use crate::harness::*;

const SERVICES: [&str; 5] = ["api", "billing", "jobs", "mail", "web"];
const SHARED: &str = "sk_canary_Xq7vL2pR9zT4";

/// Five services that hold one key, in staging and in production.
fn workspace(server: &Server) -> Repo {
    let members = SERVICES.map(|service| format!("{service:?}")).join(", ");
    let repo = Repo::workspace(&members, "");
    for service in SERVICES {
        repo.add_package(service, &format!("week-{service}"), "", "fn main() {}");
        repo.write(
            &format!("{service}/.env"),
            format!("STRIPE_KEY=sk_canary_{service}_7hG2\n"),
        );
        for env in ["staging", "production"] {
            let values = format!("STRIPE_KEY={SHARED}\nHOST={env}\nURL=\"https://${{HOST}}/\"\n");
            repo.write(&format!("{service}/.env.{env}"), values);
        }
    }
    repo.login(&server.url, server, OWNER);
    repo.capy(&format!("{ADOPT} --server {}", server.url)).ok();
    repo.commit();
    repo
}

#[test]
fn team_previews_promotes_renews_and_sees_a_contractor_off() {
    let server = Server::start();
    let owner = workspace(&server);
    let api = owner.at("api");
    let dana = owner.teammate(&server, "dana", "");
    let carl = owner.teammate(&server, "carl", "--env staging --until 5d");

    // The contractor adds a secret in staging, and it is tried in a preview.
    carl.at("api")
        .capy("set WEBHOOK_KEY --env staging --generate -m webhooks")
        .ok();
    api.capy("env add preview-42 --from staging").ok();
    api.set("HOST --env preview-42", "preview-42");
    assert_eq!(api.get("URL --env preview-42"), "https://preview-42/");
    let webhook_key = api.get("WEBHOOK_KEY --env preview-42");
    assert_eq!(webhook_key, carl.at("api").get("WEBHOOK_KEY --env staging"));
    owner.capy("sync").ok();
    owner.commit();

    // It is promoted on a branch, which CI reviews with no key, and which no teammate ships unseen.
    owner.git("switch --quiet --create promote");
    api.capy("set WEBHOOK_KEY --env production --from staging -m promote")
        .ok()
        .hides(&webhook_key);
    owner.commit();
    let ci = Repo {
        home: owner.dir.with_file_name("home-of-ci"),
        ..owner.clone()
    };
    let review = ci.capy("diff git:main git:HEAD").ok().stdout;
    assert_eq!(
        review,
        "production in api: revision 1 to 2\n    + WEBHOOK_KEY\n"
    );
    dana.capy("sync")
        .ok()
        .says("production in api: + WEBHOOK_KEY  owner@example.com  promote");

    reach_end_dates(&server);
    carl.at("api")
        .capy("get STRIPE_KEY --env staging")
        .exits(4)
        .says("end date");
    owner
        .capy("status")
        .ok()
        .says("cargo capy kick carl@example.com --rotate");
    let kick = owner.capy("kick carl@example.com --rotate --yes").ok();
    assert!(kick.stdout.contains("STRIPE_KEY"), "{}", kick.stdout);

    // The key that the contractor knew is changed in all five projects at once.
    let renewed = "sk_canary_Mk3bW8nC5yH1";
    api.capy_with("set STRIPE_KEY --env production --everywhere", renewed)
        .ok()
        .hides("canary");
    dana.capy("sync").ok();
    for service in SERVICES {
        let project = dana.at(service);
        assert_eq!(project.get("STRIPE_KEY --env staging"), renewed);
        assert_eq!(project.get("STRIPE_KEY --env production"), renewed);
        assert_eq!(
            project.get("STRIPE_KEY"),
            format!("sk_canary_{service}_7hG2")
        );
    }
    let status = owner.capy("status").ok().hides("--rotate").stdout;
    assert!(
        status.contains("WEBHOOK_KEY") && !status.contains("STRIPE_KEY"),
        "{status}"
    );
}
