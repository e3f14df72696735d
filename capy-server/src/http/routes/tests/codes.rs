//! What an invite or a deploy code gives, and for how long.

use capy_core::{Blob, Revision, Sealed};
use capy_test_databases::also_on_postgres;
use serde_json::{Value, json};

use super::requests::*;
use super::world::{OK, ORG, World, first, wrap};

#[also_on_postgres]
#[tokio::test]
async fn invite_works_on_one_machine_once_and_in_time() {
    let mut world = World::build().await;
    let code = world.body("", "others' code");
    world.log_in("invitee").await;
    world.save().await;
    let refusal =
        async |world: &World| world.send("invitee", UNLOCK, &code).await.1["error"].clone();

    world
        .service
        .store
        .run("UPDATE invites SET expires = 1")
        .await
        .unwrap();
    assert_eq!(refusal(&world).await, "invite_expired");
    let joining = world.body("", "others' invite");
    assert_eq!(world.status("invitee", WRAP, joining).await, 403);

    world.reset().await;
    let inner = world.must("invitee", UNLOCK, code.clone()).await["inner"].clone();
    assert_eq!(inner, wrap(json!({}))["inner"]);
    world.log_in("invitee").await;
    assert_eq!(refusal(&world).await, "invite_used");
}

#[also_on_postgres]
#[tokio::test]
async fn code_gives_its_inner_blob_only_with_the_share_in_its_record() {
    let world = World::build().await;
    let decrypt = async || {
        world
            .send(
                "",
                "POST /deploy/{deploy}/decrypt",
                &world.body("", "claim"),
            )
            .await
    };
    let inner = wrap(json!({}))["inner"].clone();
    assert_eq!(decrypt().await.1["inner"], inner);
    // With no share in the record, the server answers with what the wrap key alone opens.
    world
        .service
        .store
        .run("UPDATE deploys SET share = ''")
        .await
        .unwrap();
    assert_ne!(decrypt().await.1["inner"], inner);
    world
        .service
        .store
        .run("UPDATE deploys SET share = 'erased'")
        .await
        .unwrap();
    assert_eq!(decrypt().await.0, 403);
}

#[also_on_postgres]
#[tokio::test]
async fn share_is_erased_when_a_code_is_spent_expires_or_has_had_its_last_use() {
    let world = World::build().await;
    let store = &world.service.store;
    let live_shares = async |table: &str| {
        store.erase_dead_codes().await.unwrap();
        let rows = store.contents().await;
        rows.iter()
            .filter(|row| row.starts_with(table) && !row.contains("|erased"))
            .count()
    };
    assert_eq!(live_shares("invites").await, 7);
    world
        .must(
            "member",
            &world.route("DELETE /orgs/{org}/invites/{invite}", ""),
            Value::Null,
        )
        .await;
    assert_eq!(live_shares("invites").await, 6);
    store.run("UPDATE invites SET expires = 1").await.unwrap();
    assert_eq!(live_shares("invites").await, 0);

    store.run("UPDATE deploys SET max_uses = 1").await.unwrap();
    world
        .must("", "POST /deploy/{deploy}/head", world.body("", "claim"))
        .await;
    let second_use = world.body("", "unspent claim");
    let used_up = world
        .send("", "POST /deploy/{deploy}/decrypt", &second_use)
        .await;
    assert_eq!(used_up.1["error"], "deploy_used_up");
    // A day later, the one use is still watching.
    store
        .run("UPDATE deploy_attempts SET created = created - 86400")
        .await
        .unwrap();
    assert_eq!(live_shares("deploys").await, 1);
    store
        .run("UPDATE deploy_attempts SET created = created - 30 * 86400")
        .await
        .unwrap();
    assert_eq!(
        world
            .status(
                "",
                "POST /deploy/{deploy}/revisions",
                world.body("", "claim")
            )
            .await,
        403
    );
    assert_eq!(live_shares("deploys").await, 0);

    world.reset().await;
    store.run("UPDATE deploys SET expires = 1").await.unwrap();
    let expired = world
        .send(
            "",
            "POST /deploy/{deploy}/decrypt",
            &world.body("", "claim"),
        )
        .await;
    assert_eq!(expired.1["error"], "deploy_expired");
    assert_eq!(live_shares("deploys").await, 0);
}

#[also_on_postgres]
#[tokio::test]
async fn runner_gets_no_blob_of_another_environment() {
    let world = World::build().await;
    let text = format!("capy:00000:{}\n", Sealed::from_bytes(vec![0; 60]));
    let blob: Blob = text.parse().unwrap();
    let upload = world.request("owner", &format!("PUT /orgs/{ORG}/blobs/{}", blob.id()));
    let stored = super::world::answer(world.service.clone(), upload.body(text.into()).unwrap());
    assert_eq!(stored.await.0, OK);
    world
        .must(
            "owner",
            PUSH,
            json!(Revision {
                blob: blob.id(),
                ..first("dev")
            }),
        )
        .await;
    let route = format!("POST /deploy/{{deploy}}/blobs/{}", blob.id());
    assert_eq!(world.status("", &route, world.body("", "claim")).await, 403);
}
