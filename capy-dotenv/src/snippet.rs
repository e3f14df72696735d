//! Recognises Capy's ciphertext, by the same rules as Capy itself.

use std::env;

const PREFIXES: [&str; 2] = ["capy:", "capy2:"];
const ID_ALPHABET: &[u8] = b"0123456789abcdefghjkmnpqrstvwxyz";
const ID_LENGTH: usize = 5;
/// The longest text that is still taken for a damaged id.
const MAX_DAMAGED_ID_LENGTH: usize = 8;
/// This much base64 after an id marks a snippet. Even the shortest snippet has more.
const MIN_BODY_LENGTH: usize = 72;

/// Whether `text` is or holds a snippet, also a damaged one or one of a later version.
pub(crate) fn is_in(text: &str) -> bool {
    let mut prefixes = PREFIXES
        .iter()
        .flat_map(|prefix| text.match_indices(prefix));
    starts_as_one(text) || prefixes.any(|(at, prefix)| has_body(&text[at + prefix.len()..]))
}

/// Whether `text` starts with `capy:` and an id, or with `capy2:` or a later version.
fn starts_as_one(text: &str) -> bool {
    let (version, rest) = match text
        .strip_prefix("capy")
        .and_then(|rest| rest.split_once(':'))
    {
        Some(parts) => parts,
        None => return false,
    };
    if !version.is_empty() {
        let is_number = version.bytes().all(|byte| byte.is_ascii_digit());
        return is_number && version != "1" && !version.starts_with('0');
    }
    match rest.as_bytes().get(..=ID_LENGTH) {
        Some([id @ .., b':']) => id.iter().all(|byte| ID_ALPHABET.contains(byte)),
        _ => false,
    }
}

/// Whether something like an id comes next, and then enough base64 to be a snippet's.
fn has_body(rest: &str) -> bool {
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    let colon = rest
        .bytes()
        .take(MAX_DAMAGED_ID_LENGTH + 1)
        .position(|byte| byte == b':');
    let body = colon.and_then(|colon| rest.as_bytes()[colon + 1..].get(..MIN_BODY_LENGTH));
    body.map_or(false, |body| body.iter().all(is_base64))
}

/// `#[sqlx::test]`, just and direnv load `.env` as it is, which puts snippets in the process.
pub(crate) fn remove_from_process() {
    for (name, value) in env::vars_os() {
        if value.to_str().map_or(false, is_in) {
            env::remove_var(name);
        }
    }
}

#[test]
fn it_agrees_with_capys_own_parser() {
    use capy_core::dotenv::Document;
    let whole = format!("capy:abcde:{}", "A".repeat(80));
    let cut = (0..=whole.len()).map(|end| whole[..end].to_owned());
    let others = [
        "capy2:x",
        "capy1:x",
        "capy02:x",
        "capy10:",
        "capy:ABCDE:x",
        "capyb:x",
    ]
    .map(String::from);
    let mangled = [
        format!("db://me:{whole}@host"),
        whole.replace("abcde", "abcdei"),
        whole.replace("capy:", "xcapy2:"),
    ];
    for text in cut.chain(others).chain(mangled) {
        let is_plain = Document::parse(format!("A={text}").as_bytes())
            .map_or(false, |file| !file.has_snippets());
        assert_eq!(is_in(&text), !is_plain, "{text}");
    }
}
