//! Checks every value in `vectors.json`. It sits inside the crate to reach key bytes and fixed IVs.
#![allow(clippy::unwrap_used)]

use serde_json::Value as Json;

use crate::cipher::Cipher;
use crate::*;

fn vectors() -> Json {
    serde_json::from_str(include_str!("../../tests/data/vectors.json")).unwrap()
}

pub(super) fn text(json: &Json) -> &str {
    json.as_str().unwrap()
}

pub(super) fn parsed<T: std::str::FromStr<Err = Error>>(json: &Json) -> T {
    text(json).parse().unwrap()
}

pub(super) fn phrase() -> Phrase {
    Phrase::parse(text(&vectors()["phrase"])).unwrap()
}

pub(super) fn master() -> MasterKey {
    phrase().master_key()
}

pub(super) fn org() -> OrgId {
    parsed(&vectors()["org_id"])
}

pub(super) fn id(env: &str) -> EnvId {
    EnvId {
        project: parsed(&vectors()["project"]),
        env: env.parse().unwrap(),
    }
}

fn key(env: &str) -> EnvKey {
    master().env_key(&org(), &id(env), Generation::FIRST)
}

/// Seals `plaintext` with the IV that `expected` starts with, and compares every byte.
fn assert_seals_to(cipher: &Cipher, plaintext: &[u8], associated: &str, expected: &Sealed) {
    let iv = *expected.as_bytes().first_chunk().unwrap();
    assert_eq!(
        cipher.seal_with_iv(iv, plaintext, associated.as_bytes()),
        *expected
    );
}

#[test]
fn phrase_gives_master_key_check_and_environment_keys() {
    let v = vectors();
    assert_eq!(
        Phrase::parse(text(&v["phrase_as_typed"])).unwrap().expose(),
        v["phrase"]
    );
    assert_eq!(*master().0.expose_hex(), v["master_key"]);
    assert_eq!(master().key_check(&org()).as_str(), v["key_check"]);
    for (env, expected) in v["project_keys"].as_object().unwrap() {
        assert_eq!(*key(env).expose_hex(), *expected);
    }
}

#[test]
fn later_generation_adds_its_number_to_the_info() {
    // From Python's hmac module, with the info "capy:project:{project}/dev#2".
    let second = master().env_key(&org(), &id("dev"), Generation::FIRST.next().unwrap());
    assert_eq!(
        *second.expose_hex(),
        "c5cc00a0c2e6a4122edd01cab9a08fb8beb9b9b05e4a4d48e4ca025f18d04952"
    );
}

#[test]
fn device_secret_wraps_the_master_key() {
    let v = vectors();
    let identity = Identity::new(&parsed(&v["user_id"]), &org());
    assert_eq!(hex::encode(identity.0), v["device"]["identity"]);
    let key = DeviceSecret::from_hex(text(&v["device"]["secret"]))
        .unwrap()
        .inner_key(&identity);
    assert_eq!(*key.0.expose_hex(), v["device"]["inner_key"]);
    let blob = parsed(&v["device"]["inner_blob"]);
    assert_eq!(
        key.unwrap(&org(), &blob).unwrap().key_check().as_str(),
        v["key_check"]
    );
    assert_seals_to(
        &key.0.cipher(),
        &Keyring::full(org(), master()).to_bytes(),
        "",
        &blob,
    );
}

#[test]
fn invite_token_wraps_the_master_key_for_one_address() {
    let v = vectors();
    let token = InviteToken::from_hex(text(&v["invite"]["token"])).unwrap();
    let key = token.invite_key(&org(), &parsed(&v["invite"]["email_as_typed"]));
    assert_eq!(*key.0.expose_hex(), v["invite"]["invite_key"]);
    let blob = parsed(&v["invite"]["inner_blob"]);
    assert_eq!(
        key.unwrap(&org(), &blob).unwrap().key_check().as_str(),
        v["key_check"]
    );
    assert_seals_to(&key.0.cipher(), master().0.expose(), "", &blob);
    let other = token.invite_key(&org(), &"other@example.com".parse().unwrap());
    assert!(other.unwrap(&org(), &blob).is_err());
}

#[test]
fn deploy_token_wraps_one_environment_key() {
    let v = vectors();
    let env = text(&v["deploy"]["environment"]);
    let deploy = DeployToken::from_hex(text(&v["deploy"]["token"]))
        .unwrap()
        .deploy_key(&id(env));
    assert_eq!(*deploy.0.expose_hex(), v["deploy"]["deploy_key"]);
    let blob = parsed(&v["deploy"]["inner_blob"]);
    assert_eq!(
        *deploy.unwrap(&id(env), &blob).unwrap().expose_hex(),
        v["project_keys"][env]
    );
    assert_seals_to(&deploy.0.cipher(), key(env).secret.expose(), "", &blob);
}

#[test]
fn snippets_match_in_both_directions() {
    let key = key("dev");
    for case in vectors()["dev_snippets"].as_array().unwrap() {
        let name: Name = parsed(&case["name"]);
        let value = match case.get("template") {
            Some(template) => Value::template(text(template)).unwrap(),
            None => Value::literal(text(&case["value"])).unwrap(),
        };
        let iv = hex::decode(text(&case["iv"])).unwrap().try_into().unwrap();
        let sealed = key
            .cipher()
            .seal_with_iv(iv, &snippet::encode_plaintext(&name, &value), b"");
        assert_eq!(
            Snippet::new(key.id(), &name, crate::snippet::Holds::Text, &sealed).as_str(),
            case["snippet"]
        );
        assert_eq!(
            key.open_as(&name, &parsed(&case["snippet"])).unwrap(),
            value
        );
    }
}

#[test]
fn name_is_the_identity_where_resource_ids_collide() {
    let names = &vectors()["dev_names_sharing_a_resource_id"];
    let first: Name = parsed(&names[0]);
    let second: Name = parsed(&names[1]);
    let snippet = key("dev").encrypt(&first, &Value::literal("x").unwrap());
    assert!(snippet.fits(&id("dev"), &second));
    assert!(key("dev").open_as(&first, &snippet).is_ok());
    assert_eq!(
        key("dev").open_as(&second, &snippet).unwrap_err().kind(),
        ErrorKind::Integrity
    );
}

#[test]
fn altered_snippets_are_refused() {
    for case in vectors()["refused_as_dev_API_KEY"].as_array().unwrap() {
        let opened = text(&case["snippet"])
            .parse()
            .and_then(|snippet| key("dev").open(&snippet));
        assert!(opened.is_err(), "{}", case["why"]);
    }
}

#[test]
fn revisions_match_and_chain() {
    let mut parent = None;
    for (seq, case) in (1..).zip(vectors()["dev_revisions"].as_array().unwrap()) {
        let blob: Blob = parsed(&case["blob"]);
        assert_eq!(
            Blob::new(blob.snippets().iter().rev().cloned())
                .unwrap()
                .to_string(),
            case["blob"]
        );
        assert_eq!(blob.id().as_str(), case["blob_id"]);
        let revision = Revision {
            env_id: id("dev"),
            seq,
            parent,
            blob: blob.id(),
            seal: parsed(&case["seal"]),
            generation: Generation::FIRST,
            key_check: master().key_check(&org()),
            removed: false,
            guarded: false,
        };
        assert_eq!(revision.header(), case["header"]);
        assert_eq!(revision.id().as_str(), case["revision_id"]);
        assert_seals_to(
            key("dev").cipher(),
            text(&case["note"]).as_bytes(),
            &revision.header(),
            &revision.seal,
        );
        let verified = revision.verify(&key("dev"), &blob).unwrap();
        assert_eq!(verified.variables().values().len(), blob.snippets().len());
        assert!(revision.verify(&key("production"), &blob).is_err());
        parent = Some(revision.id());
    }
}

#[test]
fn keyring_of_a_later_version_is_too_new() {
    let read = |version: u8| {
        let json = serde_json::json!({"version": version, "key_check": vectors()["key_check"], "keys": []});
        Keyring::from_bytes(&org(), json.to_string().as_bytes())
            .err()
            .map(|error| error.kind())
    };
    assert_eq!([1, 2].map(read), [None, Some(ErrorKind::TooNew)]);
}

#[test]
fn note_of_a_later_version_is_too_new() {
    let keys = Keyring::full(org(), master())
        .env_keys(&id("dev"), Generation::FIRST)
        .unwrap();
    let draft = Draft {
        parent: None,
        note: Note::default(),
        variables: Variables::default(),
    };
    let empty = draft.seal(&keys).unwrap();
    let read = |note: &str| {
        let seal = keys
            .current()
            .cipher()
            .seal(note.as_bytes(), empty.revision().header().as_bytes());
        let revision = Revision {
            seal,
            ..empty.revision().clone()
        };
        revision
            .verify(keys.current(), empty.blob())
            .err()
            .map(|error| error.kind())
    };
    assert_eq!(
        [r#"{"version": 1}"#, r#"{"version": 2}"#, "7"].map(read),
        [None, Some(ErrorKind::TooNew), Some(ErrorKind::Integrity)]
    );
}

#[test]
fn hand_over_gives_the_next_key() {
    let v = vectors();
    let hand_over = serde_json::from_value(v["hand_over"].clone()).unwrap();
    let next = key("dev").successor(&org(), &hand_over).unwrap();
    assert_eq!(*next.expose_hex(), text(&v["handed_key"]));
}
