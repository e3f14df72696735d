use base64::Engine;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::Value;

use crate::harness::*;

#[test]
fn every_shared_case_holds_through_sync_and_exec() {
    let cases = std::fs::read(repository().join("capy-core/tests/data/dotenv-cases.json")).unwrap();
    let machine = Repo::local("");
    for case in serde_json::from_slice::<Value>(&cases).unwrap()["cases"].as_array().unwrap() {
        let title = &case["name"];
        let input = match case["input"].as_str() {
            Some(text) => text.as_bytes().to_vec(),
            None => base64::prelude::BASE64_STANDARD
                .decode(case["input_base64"].as_str().unwrap())
                .unwrap(),
        };
        let repo = Repo { home: machine.home.clone(), ..Repo::bare(&input) };
        if let Some(error) = case.get("error") {
            let gist = error["cause"].as_str().unwrap().split(';').next().unwrap();
            let run = repo
                .refuses("sync", 1)
                .says(&format!(".env:{}: ", error["line"]))
                .says(gist)
                .says("help:");
            let text = String::from_utf8_lossy(&input);
            run.hides(text.lines().nth(error["line"].as_u64().unwrap() as usize - 1).unwrap());
            continue;
        }
        let process = case["process_env"].as_object().into_iter().flatten();
        let process: Vec<_> =
            process.map(|(name, value)| (name.as_str(), value.as_str().unwrap())).collect();
        let run = repo.capy_in(&process, "sync").ok();
        assert_eq!(
            run.stderr.contains("warning:"),
            case["warns"] == true,
            "{title}: {}",
            run.stderr
        );
        let listed = repo.capy("list --json").json();
        assert!(
            listed.as_array().unwrap().iter().all(|variable| variable["encrypted"] == true),
            "{title}"
        );
        assert_eq!(
            listed.as_array().unwrap().len(),
            case["values"].as_object().unwrap().len(),
            "{title}"
        );
        let seen = repo.program_sees(&process, "");
        for (name, value) in case["values"].as_object().unwrap() {
            assert_eq!(seen[name], *value, "{title}");
        }
    }
}

#[test]
fn any_value_survives_set_sync_and_exec() {
    let server = Server::start();
    let one = Repo::on(&server, "OTHER=x\n");
    one.append("Cargo.toml", "public = [\"PUBLIC\"]\n");
    let two = one.second("two");
    let awkward = "([$\\\\'\"#= \t\r\n]|\\$\\{OTHER\\}|\\$OTHER|capy:abcde:|C:|\u{feff}){0,10}";
    let config = Config {
        cases: 32,
        rng_seed: RngSeed::Fixed(0xca97),
        failure_persistence: None,
        ..Config::default()
    };
    let property = |value: String| {
        // A single line loses its line end, so it is given one.
        let input =
            if value.contains('\n') { value.clone() + "\n" } else { value.clone() + "\r\n" };
        let expected = if value.contains('\n') { &input } else { &value };
        one.set("SECRET", &input);
        one.set("PUBLIC", &input);
        two.capy("sync").ok();
        let seen = two.program_sees(&[], "");
        prop_assert_eq!((&seen["SECRET"], &seen["PUBLIC"]), (expected, expected));
        Ok(())
    };
    TestRunner::new(config).run(&prop_oneof!["[^\0]{0,40}", awkward], property).unwrap();
}

#[test]
fn get_prints_what_set_reads() {
    let repo = Repo::local("");
    for (input, stored) in
        [("line\n", "line"), ("line", "line"), ("a\nb\n", "a\nb\n"), ("a\nb", "a\nb"), ("", "")]
    {
        repo.set("A", input);
        repo.set("B", &repo.capy("get A").ok().stdout);
        let seen = repo.program_sees(&[], "");
        assert_eq!((seen["A"].as_str(), seen["B"].as_str()), (stored, stored));
    }
}

#[test]
fn value_on_the_command_line_is_refused_and_not_repeated() {
    let repo = Repo::local("API_KEY=1\n");
    for arguments in ["set A hunter2", "set A=hunter2", "set hunter2!", "set CAPY_hunter2"] {
        repo.refuses(arguments, 2).hides("hunter2");
    }
    repo.refuses("get APIKEY", 1).says("did you mean API_KEY?");
}
