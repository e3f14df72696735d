//! Takes the comments out of Rust, so that a search of the code finds only what runs.

/// `code` without its comments. A `//` or `/*` inside a literal stays.
pub(super) fn without_comments(code: &str) -> String {
    let mut kept = String::with_capacity(code.len());
    let mut rest = code;
    while let Some(first) = rest.chars().next() {
        if rest.starts_with("//") {
            rest = &rest[rest.find('\n').unwrap_or(rest.len())..];
        } else if rest.starts_with("/*") {
            rest = after_block_comment(rest);
        } else {
            let (token, after) = rest.split_at(literal_length(rest).unwrap_or(first.len_utf8()));
            kept.push_str(token);
            rest = after;
        }
    }
    kept
}

/// Such comments nest.
fn after_block_comment(code: &str) -> &str {
    let mut depth = 0;
    let mut at = 0;
    while let Some(pair) = code.as_bytes().get(at..at + 2) {
        match pair {
            b"/*" => depth += 1,
            b"*/" => depth -= 1,
            _ => {
                at += 1;
                continue;
            }
        }
        at += 2;
        if depth == 0 {
            return &code[at..];
        }
    }
    ""
}

/// The length of the string, or of the character `"`, that `code` starts with.
fn literal_length(code: &str) -> Option<usize> {
    for quote in [r#"'"'"#, r#"'\"'"#] {
        if code.starts_with(quote) {
            return Some(quote.len());
        }
    }
    if let Some(after_r) = code.strip_prefix('r') {
        let text = after_r.trim_start_matches('#').strip_prefix('"')?;
        let hashes = after_r.len() - text.len() - 1;
        let end = format!("\"{}", "#".repeat(hashes));
        return Some(code.len() - text.len() + text.find(&end)? + end.len());
    }
    let mut letters = code.strip_prefix('"')?.char_indices();
    while let Some((at, letter)) = letters.next() {
        match letter {
            '\\' => _ = letters.next(),
            '"' => return Some(at + 2),
            _ => {}
        }
    }
    None
}

#[test]
fn comments_go_and_literals_stay() {
    for (code, kept) in [
        ("a // b\nc", "a \nc"),
        ("a /* b /* é */ c */d", "a d"),
        (
            r#"f("http://x/*", "\"//") // y"#,
            r#"f("http://x/*", "\"//") "#,
        ),
        (r##"r#"a"//"# // y"##, r##"r#"a"//"# "##),
        (r#"'"' /* " */é"#, r#"'"' é"#),
    ] {
        assert_eq!(without_comments(code), kept);
    }
}
