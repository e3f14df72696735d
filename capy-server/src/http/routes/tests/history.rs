//! What rotations and repairs hand over, keep and bound.

use capy_core::Revision;
use capy_test_databases::also_on_postgres;
use serde_json::{Value, json};

use super::requests::*;
use super::world::{ORG, PROJECT, World, email, first, grant, hand_over, invite, wrap};

#[also_on_postgres]
#[tokio::test]
async fn device_gets_what_was_confirmed_however_its_grant_grows() {
    let mut world = World::build().await;
    world
        .join("early", limited("member", &["production"]), "owner")
        .await;
    world
        .join("late", limited("member", &["production"]), "owner")
        .await;
    let widen = async |world: &mut World, who, key_check: &str| {
        let with_phrase = |mut body: Value| {
            body["key_check"] = json!(key_check.repeat(64));
            body
        };
        let code = world
            .must("admin", WRAP, with_phrase(invite(who, grant("member"))))
            .await;
        let first_machine = world.people[who].clone();
        world.log_in(who).await;
        let device = wrap(json!({"purpose": "device", "name": "second", "invite": code["record"]}));
        world.must(who, WRAP, with_phrase(device)).await;
        world.people.insert(who, first_machine);
    };
    // One is widened between the confirmation and the commit, and the other after the commit.
    widen(&mut world, "early", "a").await;
    let confirmed = json!({email("early"): [format!("{PROJECT}/production")]});
    world
        .keep(&["early", "late", "scoped", "admin"], confirmed)
        .await;
    widen(&mut world, "late", "b").await;

    let mut counts = Vec::new();
    for who in ["early", "late", "scoped", "admin"] {
        counts.push(world.handed_to(who).await);
    }
    assert_eq!(counts, [1, 1, 0, 2]);
    assert_eq!(
        world
            .status("bystander", UNLOCK, world.body("bystander", "own key"))
            .await,
        403
    );
}

#[also_on_postgres]
#[tokio::test]
async fn rotation_of_an_environment_hands_nothing_to_an_unconfirmed_device_or_code() {
    let mut world = World::build().await;
    world
        .join("kept", limited("member", &["production"]), "owner")
        .await;
    world
        .join("passed", limited("member", &["production"]), "owner")
        .await;
    let mut rotation = world.body("", "kept key");
    rotation["devices"] = json!([world.device("kept")]);
    rotation["hand_overs"] = json!([hand_over(json!(first("production").env_id))]);
    world.must("admin", HAND_OVER, rotation).await;
    assert_eq!(
        [
            world.handed_to("kept").await,
            world.handed_to("passed").await
        ],
        [1, 0]
    );
    assert_eq!(
        world
            .status("", "POST /deploy/{deploy}/decrypt", world.body("", "claim"))
            .await,
        403
    );
}

#[also_on_postgres]
#[tokio::test]
async fn admissions_only_grow_and_a_change_of_scope_vouches_for_nobody() {
    let mut world = World::build().await;
    world
        .join("second", limited("member", &["dev", "production"]), "admin")
        .await;
    world
        .must(
            "owner",
            GRANTS,
            regrant("second", limited("member", &["dev"])),
        )
        .await;
    world
        .join("second", limited("member", &["dev"]), "owner")
        .await;
    world
        .must(
            "owner",
            GRANTS,
            regrant("second", limited("admin", &["dev"])),
        )
        .await;
    let own_code = world
        .must("second", WRAP, invite("second", grant("admin")))
        .await;
    world.enrol("second", &own_code["record"]).await;
    assert_eq!(world.admissions_of("second").await, ["joined admin"]);

    world
        .must(
            "owner",
            GRANTS,
            regrant("second", limited("admin", &["dev", "test"])),
        )
        .await;
    world.join("second", grant("admin"), "admin").await;
    world
        .must("second", KICK, json!({"email": email("second")}))
        .await;
    let expected = [
        "joined admin",
        "widened owner",
        "widened admin",
        "vouched admin",
    ];
    assert_eq!(world.admissions_of("second").await, expected);

    let mut rotation = world.body("", "kept phrase");
    rotation["vouched"] =
        json!({"members": [email("admin"), email("owner"), email("second")], "deploys": []});
    let version = world.roster_version().await;
    world.must("owner", HAND_OVER, rotation).await;
    assert!(world.roster_version().await > version);
    assert_eq!(world.admissions_of("second").await, expected);
    assert_eq!(
        world.admissions_of("admin").await,
        ["joined owner", "vouched owner"]
    );
    assert_eq!(world.admissions_of("owner").await, ["joined "]);
}

#[also_on_postgres]
#[tokio::test]
async fn repair_deletes_no_revision_and_a_later_one_puts_the_history_back() {
    let mut world = World::build().await;
    world
        .join("limited", limited("member", &["production"]), "owner")
        .await;
    let one = first("production");
    let two = after(&one);
    let three = after(&two);
    for revision in [&two, &three] {
        world.must("owner", PUSH, json!(revision)).await;
    }
    let cut = Revision {
        seq: 4,
        ..two.clone()
    };
    let reused_number = Revision {
        seq: 3,
        ..two.clone()
    };
    assert_eq!(
        world
            .status("admin", REPAIR, repair(&three, 1, &reused_number))
            .await,
        400
    );
    assert_eq!(
        world.status("admin", REPAIR, repair(&two, 1, &cut)).await,
        409
    );
    world.must("admin", REPAIR, repair(&three, 1, &cut)).await;
    assert_eq!(
        world.get("limited", SET_ASIDE).await["revisions"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    let back = Revision {
        seq: 5,
        ..after(&three)
    };
    assert_eq!(
        world.status("owner", REPAIR, repair(&cut, 2, &back)).await,
        409
    );
    world.must("owner", REPAIR, repair(&cut, 3, &back)).await;
    assert_eq!(
        world.get("limited", CHAIN).await["revisions"],
        json!([one, two, three, back])
    );
    assert_eq!(
        world.get("limited", SET_ASIDE).await["revisions"],
        json!([cut])
    );
}

#[also_on_postgres]
#[tokio::test]
async fn counters_are_bounded_on_every_route_that_moves_a_head() {
    let world = World::build().await;
    let head = first("production");
    let last_number = Revision {
        seq: u32::MAX,
        ..under_next_key(&head)
    };
    let last_generation = Revision {
        generation: 9999.try_into().unwrap(),
        ..after(&head)
    };
    for revision in [last_number, last_generation] {
        let mut rotation = world.body("", "kept key");
        rotation["revisions"] = json!([revision]);
        let refused = [
            (PUSH, json!(revision)),
            (HAND_OVER, rotation),
            ("POST /orgs/{org}/imports", json!({"revisions": [revision]})),
            (
                REPAIR,
                repair(
                    &head,
                    0,
                    &Revision {
                        parent: None,
                        ..revision.clone()
                    },
                ),
            ),
        ];
        for (route, body) in refused {
            assert_eq!(world.status("owner", route, body).await, 400, "{route}");
        }
    }
}

#[also_on_postgres]
#[tokio::test]
async fn only_an_owner_adds_to_the_most_environments_that_a_rotation_is_sure_to_take() {
    let world = World::build().await;
    let fill = format!(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1398)
         INSERT INTO heads (org_id, project, env, seq) SELECT '{ORG}', '{ORG}', 'e' || i, 1 FROM n"
    );
    world.service.store.run(&fill).await.unwrap();
    world.must("member", PUSH, json!(first("last"))).await;
    assert_eq!(world.status("admin", PUSH, json!(first("more"))).await, 413);
    world
        .must("member", PUSH, json!(after(&first("last"))))
        .await;
    world.must("owner", PUSH, json!(first("more"))).await;
}
