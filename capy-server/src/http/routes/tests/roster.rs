//! The list of members, whole and in pages.

use capy_test_databases::also_on_postgres;
use serde_json::{Value, json};

use super::requests::*;
use super::world::{PROJECT, World, email, grant};

const MEMBERS: &str = "GET /orgs/{org}/members";

impl World {
    async fn pages_of_members(&self, limit: usize) -> Vec<Value> {
        let first = format!("{MEMBERS}?limit={limit}");
        let mut pages = vec![self.get("owner", &first).await];
        while let Some(after) = pages.last().unwrap()["next"].as_str() {
            let route = format!("{first}&after={after}");
            pages.push(self.get("owner", &route).await);
        }
        pages
    }

    pub(super) async fn roster_version(&self) -> i64 {
        let page = self.get("owner", &format!("{MEMBERS}?limit=1")).await;
        page["version"].as_i64().unwrap()
    }
}

fn joined(pages: &[Value], field: &str) -> Vec<Value> {
    let lists = pages.iter().map(|page| page[field].as_array().unwrap());
    let mut people = Vec::from_iter(lists.flatten().cloned());
    people.sort_by_key(|person| person["email"].as_str().unwrap().to_owned());
    people
}

#[also_on_postgres]
#[tokio::test]
async fn pages_of_any_size_add_up_to_the_reply_without_parameters() {
    let mut world = World::build().await;
    world.join("second", grant("admin"), "admin").await;
    // Whether this makes a sponsor depends on the admissions of somebody who is on another page.
    let vouch = "INSERT INTO admissions (org_id, email, number, kind, by_email, created)
        SELECT org_id, email, 2, 'vouched', 'second@example.com', 0 FROM admissions
        WHERE email IN ('admin@example.com', 'member@example.com')";
    world.service.store.run(vouch).await.unwrap();

    let whole = world.get("owner", MEMBERS).await;
    assert_eq!(whole.as_object().unwrap().len(), 2);
    let count = whole["members"].as_array().unwrap().len();
    for limit in [1, 3, count, count + 1] {
        let pages = world.pages_of_members(limit).await;
        assert_eq!(pages.len(), count.div_ceil(limit));
        assert_eq!(json!(joined(&pages, "members")), whole["members"]);
        assert_eq!(json!(joined(&pages, "invites")), whole["invites"]);
    }

    let page = world.get("member", &format!("{MEMBERS}?limit=1")).await;
    assert_eq!(page["invites"], json!([]));
    for query in ["limit=0", "limit=-1", "after=%00"] {
        let route = format!("{MEMBERS}?{query}");
        assert_eq!(world.status("owner", &route, Value::Null).await, 400);
    }
}

#[also_on_postgres]
#[tokio::test]
async fn version_changes_with_each_join_grant_and_departure_but_not_with_a_push() {
    let mut world = World::build().await;
    let mut versions = vec![world.roster_version().await];
    world.must("owner", PUSH, world.body("owner", "dev")).await;
    assert_eq!(world.roster_version().await, versions[0]);

    world.join("second", grant("member"), "owner").await;
    versions.push(world.roster_version().await);
    world
        .must("owner", GRANTS, regrant("second", grant("admin")))
        .await;
    versions.push(world.roster_version().await);
    world
        .must("owner", KICK, json!({"email": email("second")}))
        .await;
    versions.push(world.roster_version().await);
    let lapse = "UPDATE memberships SET ends = 1 WHERE rights = 'member ro *'";
    world.service.store.run(lapse).await.unwrap();
    versions.push(world.roster_version().await);
    assert!(versions.is_sorted_by(|a, b| a < b), "{versions:?}");
}

#[tokio::test]
async fn page_of_large_grants_ends_before_its_limit() {
    let world = World::build().await;
    let scope = Vec::from_iter((0..1000).map(|at| format!("{PROJECT}/e{at:031}"))).join(" ");
    let rows = format!(
        "WITH RECURSIVE n (at) AS (SELECT 1 UNION ALL SELECT at + 1 FROM n WHERE at < 100)
         INSERT INTO users (id, email, created) SELECT printf('%032x', at), at || '@example.com', 0 FROM n;
         INSERT INTO memberships (org_id, user_id, rights, created)
         SELECT '{}', id, 'member rw {scope}', 0 FROM users WHERE created = 0",
        super::world::ORG
    );
    world.service.store.run(&rows).await.unwrap();
    let pages = world.pages_of_members(1000).await;
    assert_eq!(pages.len(), 2);
    assert_eq!(joined(&pages, "members").len(), 107);
}
