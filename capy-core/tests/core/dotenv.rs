use std::collections::BTreeMap;

use capy_core::dotenv::{Document, Entries, Entry, can_hold};
use capy_core::text::Encoding;
use capy_core::*;
use proptest::prelude::*;

use crate::dotenv_cases::{Case, Outcome, cases};
use crate::fixture::*;

fn plain(document: &Document) -> Values {
    let plain = document.entries().iter().map(|(name, entry)| match entry {
        Entry::Plain(value) => (name.clone(), value.clone()),
        Entry::Snippet(_) => panic!("{name} is a snippet"),
    });
    plain.collect()
}

fn encrypted(document: &Document, keys: &EnvKeys) -> Entries {
    let encrypt = |(name, value)| {
        (
            Name::clone(name),
            Entry::Snippet(keys.current().encrypt(name, value)),
        )
    };
    plain(document).iter().map(encrypt).collect()
}

fn parse(text: &str) -> Document {
    Document::parse(text.as_bytes()).unwrap()
}

fn rewritten(text: &str, pairs: &[(&str, &str)]) -> String {
    let target = values(pairs)
        .into_iter()
        .map(|(name, value)| (name, Entry::Plain(value)))
        .collect();
    String::from_utf8(parse(text).rewrite(&target).unwrap().to_vec()).unwrap()
}

#[test]
fn every_shared_case_reads_as_specified() {
    for Case {
        title,
        input,
        process,
        outcome,
    } in cases()
    {
        match (Document::parse(&input), outcome) {
            (Err(error), Outcome::Refused { line, gist }) => {
                assert_eq!(error.line(), Some(line), "{title}");
                assert!(error.to_string().contains(&gist), "{title}: {error}");
            }
            (Ok(document), Outcome::Read { values, warns }) => {
                let process = |name: &str| process.get(name).map(Into::into);
                let resolved = resolve(&plain(&document), &process, Precedence::Stored).unwrap();
                let got = resolved
                    .values
                    .iter()
                    .map(|(name, text)| (name.to_string(), text.as_str().into()));
                assert_eq!(got.collect::<BTreeMap<_, _>>(), values, "{title}");
                let warned = !document.warnings().is_empty() || !resolved.unset.is_empty();
                assert_eq!(warned, warns, "{title}");
            }
            (Err(error), Outcome::Read { .. }) => panic!("{title}: {error}"),
            (Ok(_), Outcome::Refused { .. }) => panic!("{title} was not refused"),
        }
    }
}

#[test]
fn rewrite_changes_values_and_nothing_else() {
    let before = "# top\r\nexport A = \"1\"  # note\r\n\r\nB=   # fill in\r\nGONE=\"x\r\ny\"\r\nC='3'# tight";
    let after =
        "# top\r\nexport A = 2  # note\r\n\r\nB=b   # fill in\r\nC='4'# tight\r\nNEW='a b'\r\n";
    assert_eq!(
        rewritten(
            before,
            &[("A", "2"), ("B", "b"), ("C", "4"), ("NEW", "a b")]
        ),
        after
    );
}

#[test]
fn new_name_does_not_turn_a_bare_dollar_into_a_reference() {
    assert_eq!(
        rewritten("A=x$B\n", &[("A", "x$B"), ("B", "1")]),
        "A='x$B'\nB=1\n"
    );
    assert_eq!(
        rewritten("A=x$B\nB=1\n", &[("A", "x${B}")]),
        "A=\"x${B}\"\n"
    );
}

#[test]
fn defaults_nest_and_must_be_closed() {
    assert_eq!(
        plain(&parse("A=${B:-${C:-$5}}}")),
        values(&[("A", "${B:-${C:-$$5}}}")])
    );
    assert!(
        Document::parse(b"A=${B:-x")
            .err()
            .unwrap()
            .to_string()
            .contains("never closed")
    );
}

#[test]
fn mangled_snippet_is_never_taken_for_a_value() {
    let snippet = dev_keys()
        .current()
        .encrypt(&name("A"), &value("1"))
        .to_string();
    assert!(matches!(
        parse(&format!("A=\"{snippet}\"")).entries()["A"],
        Entry::Snippet(_)
    ));
    let mangled = [
        format!("new{snippet}"),
        format!("{snippet}new"),
        format!("{snippet} new"),
        snippet.replacen("capy:", "capy:X", 1),
        snippet[..11].to_owned(),
        snippet[..snippet.len() - 4].to_owned(),
    ];
    for text in mangled {
        let error = Document::parse(format!("A={text}").as_bytes())
            .err()
            .unwrap();
        assert!(error.to_string().contains("damaged snippet"), "{text}");
    }
    assert_eq!(
        Document::parse(b"A=capy3:abc").err().unwrap().kind(),
        ErrorKind::TooNew
    );
    assert!(!can_hold(&value(&snippet), |_| true));
}

#[test]
fn doubtful_lines_get_a_warning() {
    for text in [
        "A=${B C}",
        "A=1 B=2",
        "A=op://vault/item/field",
        "A=x\u{200b}",
        "A=\"open\nB=2\nC=x\"",
        "A=1 # OLD_PASSWORD=hunter2",
    ] {
        assert_eq!(parse(text).warnings().len(), 1, "{text}");
    }
    assert_eq!(
        parse("# PORT=8080\n# a = b plus c, roughly\n# KEY=\n").warnings(),
        []
    );
}

#[test]
fn end_of_wrapped_base64_does_not_become_a_name() {
    let first = "KEY=MIIEvQIBADANBgkqhkiG9w0BAQEFAASC";
    for tail in [
        "BKcwggSjAgEAAoIBAQC7VJTUt9Us8cKjMz==",
        "QQ==",
        "QUk=",
        "\nc2VjcmV0cGFzc3dvcmQ=",
    ] {
        let error = Document::parse(format!("{first}\n{tail}\n").as_bytes())
            .err()
            .unwrap();
        assert!(error.to_string().contains("wrapped base64"), "{tail}");
    }
    assert_eq!(
        parse(&format!("{first}\nDSN=\nspringDatasourceUrl=\nQUk=''\n"))
            .entries()
            .len(),
        4
    );
}

#[test]
fn limits_are_inclusive() {
    let sized = |bytes: usize| Document::parse(format!("A={}", "x".repeat(bytes)).as_bytes()).err();
    assert_eq!(sized(MAX_VALUE_BYTES), None);
    assert!(
        sized(MAX_VALUE_BYTES + 1)
            .unwrap()
            .to_string()
            .contains("256 KiB")
    );
    let counted = |count: usize| {
        Document::parse(
            (0..count)
                .map(|n| format!("A{n}=1\n"))
                .collect::<String>()
                .as_bytes(),
        )
        .err()
    };
    assert_eq!(counted(MAX_VARIABLES), None);
    assert_eq!(
        counted(MAX_VARIABLES + 1).unwrap().line(),
        Some(MAX_VARIABLES + 1)
    );
}

#[test]
fn utf16_without_a_mark_is_named() {
    let error = Document::parse(b"A=1\nB\0=\x002\0").err().unwrap();
    assert!(error.to_string().starts_with("line 2") && error.to_string().contains("UTF-16"));
}

fn file() -> impl Strategy<Value = Vec<u8>> {
    let space = "[ \t\u{a0}]{0,2}";
    let value = prop_oneof![
        "[a-z0-9$=\\\\é #{}]{0,12}".prop_filter("is refused", |text| !text.contains("${")
            && !text.trim_end().ends_with('\\')
            && !text.contains("\\ #")),
        "'[^'\0]{0,12}'",
        "\"([^\"\\\\\0]|\\\\[nq\"\\\\$]){0,12}\""
    ];
    let assignment = (space, "(export )?", space, space, value, "( #[ -~]{0,8})?");
    let line = (
        prop::option::of(assignment),
        "(#[ -~]{0,12})?",
        "\n|\r\n|\r",
    );
    let encodings = [
        Encoding::Utf8,
        Encoding::Utf8Bom,
        Encoding::Utf16Le,
        Encoding::Utf16Be,
    ];
    (
        prop::collection::vec(line, 0..8),
        any::<bool>(),
        prop::sample::select(encodings.to_vec()),
    )
        .prop_map(|(lines, cut_last, encoding)| {
            let mut text = String::new();
            for (index, (assignment, comment, end)) in lines.into_iter().enumerate() {
                text += &match assignment {
                    Some((a, export, b, c, value, note)) => {
                        format!("{a}{export}V_{index}{b}={c}{value}{note}")
                    }
                    None => comment,
                };
                text += &end;
            }
            encoding
                .encode(if cut_last {
                    text.trim_end_matches(['\r', '\n'])
                } else {
                    &text
                })
                .to_vec()
        })
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn parse_and_print_gives_back_the_same_bytes(bytes in file()) {
        let document = Document::parse(&bytes).unwrap();
        prop_assert_eq!(&*document.rewrite(document.entries()).unwrap(), &bytes);
    }

    #[test]
    fn encrypting_in_place_keeps_every_value(bytes in file()) {
        thread_local!(static KEYS: EnvKeys = dev_keys());
        KEYS.with(|keys| {
            let before = Document::parse(&bytes).unwrap();
            let after = Document::parse(&before.rewrite(&encrypted(&before, keys)).unwrap()).unwrap();
            let opened = merge::open_working_copy(after.entries(), None, keys);
            let opened: Values = opened.into_iter().map(|(n, local)| (n, local.value().unwrap().clone())).collect();
            assert_eq!(opened, plain(&before));
        });
    }

    #[test]
    fn any_text_parses_or_fails_without_a_panic(text in "([A-C=#'\"\\\\${}:\r\n é-]|capy:|export |\\$\\{A:-){0,24}") {
        match Document::parse(text.as_bytes()) {
            Ok(document) => prop_assert_eq!(&**document.rewrite(document.entries()).unwrap(), text.as_bytes()),
            Err(error) => prop_assert!(error.line().is_some()),
        }
    }

    #[test]
    fn any_printable_value_can_be_public(text in "[\\PC\n\r\t]{0,16}|[$\\\\'\"#{}\n a]{0,8}") {
        let target = Entries::from([(name("A"), Entry::Plain(Value::literal(&text).unwrap()))]);
        let written = Document::default().rewrite(&target).unwrap();
        prop_assert_eq!(Document::parse(&written).unwrap().entries().clone(), target);
    }
}

#[test]
fn each_operator_of_a_shell_is_refused_unless_it_is_text() {
    let operators = "-x -http://x:1 +x :+x ?x :?x :? =x :=x #x ##*/ %x %%x /a/b ^^ ,, :1:2 :8080";
    let inside = operators
        .split(' ')
        .map(|operator| format!("HOST{operator}"));
    for inside in inside.chain(["#HOST".into(), "!HOST".into(), "B:-${HOST-x}".into()]) {
        for text in [
            format!("A=${{{inside}}}"),
            format!("HOST=h\nA=\"a${{{inside}}}b\""),
        ] {
            let error = Document::parse(text.as_bytes()).err().unwrap();
            assert!(
                error.to_string().contains("operator") && error.help().contains(":-x"),
                "{text}"
            );
        }
        assert_eq!(
            plain(&parse(&format!("A='${{{inside}}}'")))["A"]
                .text()
                .unwrap(),
            format!("${{{inside}}}")
        );
    }
}

#[test]
fn stored_reference_to_a_hyphenated_name_keeps_its_meaning() {
    let stored = value("${DB-HOST}");
    assert_eq!(plain(&parse("A=${DB-HOST}\nDB-HOST=h"))["A"], stored);
    assert!(can_hold(&stored, |name| name == "DB-HOST") && !can_hold(&stored, |_| false));
    assert_eq!(
        plain(&parse("A=${DB-HOST:-}${db-host}"))["A"].references(),
        ["DB-HOST", "db-host"]
    );
    assert!(
        Document::parse(b"A=${port-80}").is_err() && Document::parse(b"db=1\nA=${db-x}").is_err()
    );
}

#[test]
fn salvage_leaves_out_each_doubtful_line_and_what_refers_to_it() {
    let text = "OK=1\nCAPY_X=1\n2FA=\"a\nb\"\nBARE\nexport bare\nOP=${B:?}\nURL=x$OP\nFAR=${URL}\nT=1\nT=2\nEND=${OK}\nU=${CAPY_X}\n";
    let (document, left_out) = Document::salvage(text.as_bytes()).unwrap();
    assert_eq!(plain(&document), values(&[("OK", "1"), ("END", "${OK}")]));
    assert_eq!(
        Vec::from_iter(left_out.iter().filter_map(Error::line)),
        [2, 3, 5, 6, 7, 8, 9, 11, 13]
    );
    for cut_short in [
        "K=-----BEGIN X-----\nQUJDREVG\n",
        "K=x\n7UJDREU=\n",
        "A=\"open\nB=1",
        "K=x\nsecret\n",
    ] {
        assert!(
            Document::salvage(cut_short.as_bytes()).is_err(),
            "{cut_short}"
        );
    }
}

#[test]
fn line_is_numbered_alike_after_each_kind_of_statement_and_line_end() {
    let statements = [
        "",
        " # A=1",
        "A=1 # note",
        "BARE",
        "export BARE",
        "A='x\n\ny'",
        "2FA=\"x\ny\"",
    ];
    for statement in statements {
        for line_end in ["\n", "\r\n", "\r"] {
            let before = format!("{statement}\n");
            let text = format!("{before}CAPY_X=1").replace('\n', line_end);
            let (_, left_out) = Document::salvage(text.as_bytes()).unwrap();
            let last_line = left_out.last().and_then(Error::line);
            assert_eq!(last_line, Some(before.lines().count() + 1), "{text:?}");
        }
    }
}

#[test]
fn outline_keeps_a_templates_words_and_order_and_none_of_its_values() {
    let entries = parse("A=1\nB=2\n").entries().clone();
    for (template, expected) in [
        ("# Top\nB=x\n\nA=y", "# Top\nB=2\n\nA=1"),
        ("\u{feff}B=\r\n# é\r\nA=\r\n", "B=2\n# é\nA=1\n"),
        (
            "A= # why\nexport B='x'# how\n",
            "A=1 # why\nexport B=2 # how\n",
        ),
        ("A=  x\nB=\"$(run)\"\n", "A=1\nB=2\n"),
        ("A=${B}\nB=${A}\n", "A=1\nB=2\n"),
        ("A=x\nB=\nA=y\n", "A=1\nB=2\n# A=\n"),
        (
            "# Its key\nC=\"x\ny\" # PEM\nA=\nB=\n",
            "# Its key\n# C= # PEM\nA=1\nB=2\n",
        ),
        (
            "# PORT=80\n# TOKEN=x # old\nA=\nB=\n",
            "# PORT=80\n# TOKEN= # old\nA=1\nB=2\n",
        ),
        ("A=x # KEY=y\nB=\n", "A=1 # KEY=\nB=2\n"),
        ("B=\n\n\n", "B=2\n\n# Not in the template\nA=1\n"),
    ] {
        let outline = capy_core::dotenv::Outline::parse(template.as_bytes()).unwrap();
        let filled = String::from_utf8(outline.fill(&entries).unwrap().to_vec()).unwrap();
        assert_eq!(filled, expected, "{template}");
        assert_eq!(parse(&filled).warnings(), []);
    }
}
