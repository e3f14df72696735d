//! The ways in which a value may stand in other text.

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use zeroize::Zeroizing;

use crate::secrecy;

/// Below this, a part of an encoding would turn up by chance.
const MIN_ENCODED_BYTES: usize = 8;
/// A line of a longer value counts by itself from this length.
const MIN_LINE_BYTES: usize = 16;
/// The widths at which openssl and the base64 command break their lines.
const BASE64_LINE_WIDTHS: [usize; 2] = [64, 76];

/// What RFC 3986, Python's `quote`, JavaScript's `encodeURIComponent` and HTML forms escape.
const STRICT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const URL_SETS: [&AsciiSet; 4] = [
    STRICT,
    &STRICT.remove(b'/'),
    &STRICT
        .remove(b'!')
        .remove(b'*')
        .remove(b'\'')
        .remove(b'(')
        .remove(b')'),
    &STRICT.add(b'~').remove(b'*'),
];

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Form {
    Plain,
    Escaped,
    Url,
    Base64,
}

/// Every spelling of a value. The same text may come more than once.
pub(super) fn of(value: &str) -> Vec<(Form, Zeroizing<String>)> {
    let value = value.trim();
    let mut found = vec![(Form::Plain, value.to_owned())];
    // Each line counts by itself, since a key file may be indented or get other line ends. Its
    // `-----BEGIN` and `-----END` lines do not, since every other key file has them too.
    let lines = value
        .lines()
        .map(str::trim)
        .filter(|line| line.len() >= MIN_LINE_BYTES && !line.starts_with("-----"));
    found.extend(lines.map(|line| (Form::Plain, line.to_owned())));
    let json = Zeroizing::new(serde_json::to_string(value).expect("a string"));
    let in_json = without_quotes(&json);
    found.push((Form::Escaped, in_json.to_owned()));
    if !value.is_ascii() {
        found.push((Form::Escaped, in_json.chars().map(in_ascii_json).collect()));
    }
    found.extend(
        in_quotes(value)
            .into_iter()
            .map(|text| (Form::Escaped, text)),
    );
    if value.len() >= MIN_ENCODED_BYTES {
        found.extend(in_urls(value).into_iter().map(|text| (Form::Url, text)));
        found.extend(
            in_base64(value.as_bytes())
                .into_iter()
                .map(|text| (Form::Base64, text)),
        );
    }
    found
        .into_iter()
        .map(|(form, text)| (form, Zeroizing::new(text)))
        .collect()
}

/// Every spelling of a whole file, of which `text` is the decoded text, or else the base64. Only
/// those lines count by themselves that hold something like a key, since the others are in every such file.
pub(super) fn of_file(bytes: &[u8], text: &str) -> Vec<(Form, Zeroizing<Vec<u8>>)> {
    let mut found = vec![(Form::Plain, Zeroizing::new(bytes.to_vec()))];
    for (form, spelling) in of(text) {
        let is_line = form == Form::Plain && *spelling != text.trim();
        if !is_line || has_key(&spelling) {
            found.push((form, Zeroizing::new(spelling.as_bytes().to_vec())));
        }
    }
    let encoded = in_base64(bytes).into_iter();
    found.extend(encoded.map(|text| (Form::Base64, Zeroizing::new(text.into_bytes()))));
    found
}

fn has_key(line: &str) -> bool {
    let is_base64 = |letter: char| letter.is_ascii_alphanumeric() || "+/=".contains(letter);
    let mut words = line.split(|letter: char| letter.is_whitespace() || "=:,\"'".contains(letter));
    line.chars().all(is_base64)
        || words.any(|word| !word.starts_with("//") && secrecy::looks_real(word))
}

fn without_quotes(quoted: &str) -> &str {
    &quoted[1..quoted.len() - 1]
}

/// A character as JSON writers that keep to ASCII spell it.
fn in_ascii_json(c: char) -> String {
    if c.is_ascii() {
        return c.to_string();
    }
    c.encode_utf16(&mut [0; 2])
        .iter()
        .map(|unit| format!("\\u{unit:04x}"))
        .collect()
}

/// The ways in which shells and programming languages show a text.
fn in_quotes(value: &str) -> Vec<String> {
    let needs_no_escapes = value
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"+-./:=@_".contains(&byte));
    if needs_no_escapes {
        return Vec::new();
    }
    vec![
        // `bash -x`, Python's shlex, and SQL, YAML or PowerShell.
        value.replace('\'', "'\\''"),
        value.replace('\'', "'\"'\"'"),
        value.replace('\'', "''"),
        // `declare -p`, `printf %q`, and both `$'…'` and Python's repr, with either quote.
        backslashed(value, "\"$`\\"),
        backslashed(value, " !\"$&'()*,;<>?[\\]^`{|}"),
        backslashed(value, "'\\\n\r\t"),
        backslashed(value, "\\\n\r\t"),
        // Rust's `{:?}` of a text, of an error that holds one, and of bytes.
        in_rust_debug(value),
        in_rust_debug(&Zeroizing::new(in_rust_debug(value))),
        value.as_bytes().escape_ascii().to_string(),
        // A file with the line ends of Windows.
        value.replace('\n', "\r\n"),
    ]
}

fn backslashed(value: &str, signs: &str) -> String {
    let spell = |c: char| match c {
        '\n' | '\r' | '\t' if signs.contains(c) => c.escape_default().to_string(),
        _ if signs.contains(c) => format!("\\{c}"),
        _ => c.to_string(),
    };
    value.chars().map(spell).collect()
}

fn in_rust_debug(text: &str) -> String {
    let quoted = Zeroizing::new(format!("{text:?}"));
    without_quotes(&quoted).to_owned()
}

/// Each set's encoding with capital hex digits, with small ones, and with `+` for a space.
fn in_urls(value: &str) -> Vec<String> {
    let mut found = Vec::new();
    for set in URL_SETS {
        let pieces = || utf8_percent_encode(value, set);
        let with_small_hex = pieces().map(|piece| {
            if piece.starts_with('%') {
                piece.to_ascii_lowercase()
            } else {
                piece.to_owned()
            }
        });
        let with_plus = pieces().map(|piece| if piece == "%20" { "+" } else { piece });
        found.push(pieces().collect());
        found.push(with_small_hex.collect());
        found.push(with_plus.collect());
    }
    found
}

/// A value's base64 by itself, inside longer encoded text, broken into lines, and safe for URLs.
fn in_base64(value: &[u8]) -> Vec<String> {
    // Base64 encodes groups of three bytes, and a value may start at any place in a group.
    let at_each_offset = [0, 1, 2].map(|offset| own_base64_letters(value, offset));
    let wrapped = BASE64_LINE_WIDTHS.map(|width| in_lines(&at_each_offset[0], width));
    let mut found = vec![BASE64_STANDARD.encode(value)];
    found.extend(at_each_offset);
    let url_safe: Vec<String> = found
        .iter()
        .map(|text| text.replace('+', "-").replace('/', "_"))
        .collect();
    found.into_iter().chain(wrapped).chain(url_safe).collect()
}

/// The letters that depend on `value` alone when `offset` bytes come before it. Only these are the
/// same whatever stands around the value.
fn own_base64_letters(value: &[u8], offset: usize) -> String {
    const BITS_PER_LETTER: usize = 6;
    let shifted = Zeroizing::new([&[0; 2][..offset], value].concat());
    let letters = Zeroizing::new(BASE64_STANDARD_NO_PAD.encode(shifted));
    let start = (offset * 8).div_ceil(BITS_PER_LETTER);
    let end = (offset + value.len()) * 8 / BITS_PER_LETTER;
    letters[start..end].to_owned()
}

fn in_lines(letters: &str, width: usize) -> String {
    let lines: Vec<&str> = letters
        .as_bytes()
        .chunks(width)
        .filter_map(|line| std::str::from_utf8(line).ok())
        .collect();
    lines.join("\n")
}
