//! Values that are copied between environments, or made at random.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::file_values::{keystore, store};
use crate::harness::*;

fn with_staging(repo: &Repo) {
    repo.write(
        ".env.staging",
        "A=stage-a\nHOST=stage\nURL=\"https://${HOST}/x\"\n",
    );
    repo.capy("env add staging").ok();
}

fn local() -> Repo {
    let repo = Repo::local("A=dev-a\nB=dev-b\n");
    with_staging(&repo);
    repo
}

#[test]
fn one_value_is_copied_unseen_and_a_reference_stays_one() {
    let repo = local();
    let run = repo.capy("set A --from staging").ok().hides("stage-a");
    assert_eq!(run.stdout, "");
    assert_eq!(repo.get("A"), "stage-a");

    repo.refuses("set URL --from staging", 1)
        .says("URL refers to HOST, which dev lacks");
    repo.set("HOST", "laptop");
    repo.capy("set URL --from staging").ok();
    assert_eq!(repo.get("URL"), "https://laptop/x");

    repo.refuses("set HOTS --from staging", 1).says("HOST");
    repo.refuses("set A --from stagin", 1)
        .says("no environment named stagin");
    repo.refuses("set A --from dev", 2).says("to itself");
    repo.refuses("set A --from staging --generate", 2);
    repo.capy("env remove staging --yes").ok();
    repo.refuses("set A --from staging", 1).says("was removed");
}

#[test]
fn environment_starts_as_a_copy_in_one_revision_also_under_a_name_that_was_removed() {
    let repo = local();
    store(&repo, "KEY --env staging", "key.p12", &keystore(1));
    repo.capy("env add preview-42 --from staging").ok();
    assert_eq!(
        repo.capy("diff staging preview-42 --exit-code").ok().stdout,
        ""
    );
    assert_eq!(
        repo.capy("log --env preview-42 --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        1
    );
    repo.set("HOST --env preview-42", "preview");
    assert_eq!(repo.get("URL --env preview-42"), "https://preview/x");
    repo.refuses("env add preview-42 --from staging", 1)
        .says("import --env preview-42 --from staging");

    repo.capy("env remove preview-42 --yes").ok();
    repo.capy("env add preview-42 --from dev").ok();
    assert_eq!(repo.capy("list --env preview-42").ok().stdout, "A\nB\n");

    repo.write(".env.other", "A=own\n");
    repo.refuses("env add other --from staging", 1)
        .says(".env.other has values of its own");
}

#[test]
fn import_shows_the_names_and_brings_what_is_missing_or_differs() {
    let repo = local();
    let names = "~ A\n+ HOST\n+ URL\n";
    assert_eq!(
        repo.refuses("import --from staging --dry-run", 0).stdout,
        names
    );
    assert_eq!(repo.refuses("import --from staging", 3).stdout, names);
    repo.capy("import --from staging --keep-existing").ok();
    assert_eq!(repo.get("A"), "dev-a");

    let staging = repo.read(".env.staging");
    let (_, rest) = staging.split_once('\n').unwrap();
    repo.write(".env.staging", format!("A=unsynced\n{rest}"));
    repo.capy("import --from staging --yes")
        .ok()
        .says("unsynced edits of A")
        .hides("stage-a");
    assert_eq!([repo.get("A"), repo.get("B")], ["stage-a", "dev-b"]);
    assert!(repo.capy("export --raw").ok().stdout.contains("${HOST}"));
    repo.capy("import --from staging").ok().says("Fresh");
}

#[test]
fn value_that_steers_programs_is_not_promoted_without_a_yes() {
    let repo = local();
    repo.set("LD_PRELOAD --env staging", "/tmp/planted.so");
    for copy in [
        "set LD_PRELOAD",
        "import --keep-existing",
        "env add preview",
    ] {
        repo.refuses(&format!("{copy} --from staging"), 3)
            .says("LD_PRELOAD can steer");
    }
    repo.capy("set LD_PRELOAD --from staging --yes").ok();
}

#[test]
fn page_of_an_approval_names_where_a_copy_goes() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let passkey = owner.guard("");
    owner.capy("set A --from production").exits(3);
    for (arguments, action, words) in [
        (
            "env add preview --from production",
            "read",
            "env, copying production to preview",
        ),
        (
            "import --from dev --env production",
            "change",
            "import, copying dev to production",
        ),
        (
            "set A --from production --env preview",
            "read",
            "set, copying production to preview",
        ),
    ] {
        let asking = owner.asks(arguments);
        let shown = asking.page.request().to_string();
        assert!(shown.contains(words) && shown.contains(action), "{shown}");
        let run = asking.approved_by(&[&passkey]).ok();
        assert_eq!(run.stderr.contains("with no approval"), action == "read");
    }
    assert_eq!(owner.get("A --env preview"), "dev-a");
}

#[test]
fn generated_value_has_the_length_and_the_alphabet_that_were_asked_for() {
    let repo = Repo::local("A=1\n");
    let generate = |flags: &str| {
        let run = repo.capy(&format!("set KEY --generate {flags}")).ok();
        let value = repo.get("KEY");
        assert_eq!(run.hides(&value).stdout, "");
        value
    };
    let first = generate("");
    assert_eq!(hex::decode(&first).unwrap().len(), 32);
    assert_ne!(generate(""), first);
    let base64 = generate("--encoding base64 --length 64");
    assert_eq!(BASE64_STANDARD.decode(base64).unwrap().len(), 64);
    let plain = generate("--encoding alphanumeric --length 1024");
    assert!(plain.len() == 1024 && plain.bytes().all(|byte| byte.is_ascii_alphanumeric()));

    for flags in [
        "--generate --length 0",
        "--generate --length 1025",
        "--length 32",
        "--generate 32",
    ] {
        repo.refuses(&format!("set KEY {flags}"), 2);
    }
}
