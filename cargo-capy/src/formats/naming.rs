//! How a nested key becomes a variable's name, and how a value is written for the crate that reads it.

use zeroize::Zeroizing;

const USUAL_SEPARATOR: &str = "_";

/// With neither a prefix nor a separator, keys keep their case and are joined with `_`.
#[derive(Clone, Default, Eq, PartialEq)]
pub(crate) struct Naming {
    pub(crate) prefix: Option<String>,
    pub(crate) separator: Option<String>,
    /// Whether to quote what figment would read as another value, as it reads `007` as 7.
    pub(crate) quotes_for_figment: bool,
}

impl Naming {
    fn separator(&self) -> &str {
        self.separator.as_deref().unwrap_or(USUAL_SEPARATOR)
    }

    /// The name for `key` in the table whose own name is `parent`, or else at the top.
    pub(super) fn name(&self, parent: Option<&str>, key: &str) -> String {
        let keeps_case = self.prefix.is_none() && self.separator.is_none();
        let key = if keeps_case {
            key.to_owned()
        } else {
            key.to_ascii_uppercase()
        };
        match parent {
            Some(parent) => format!("{parent}{}{key}", self.separator()),
            None => format!("{}{key}", self.prefix.as_deref().unwrap_or_default()),
        }
    }

    /// The name for a whole path of keys.
    pub(crate) fn name_of(&self, path: &[String]) -> String {
        let mut name = None;
        for key in path {
            name = Some(self.name(name.as_deref(), key));
        }
        name.unwrap_or_default()
    }

    /// Whether a program that splits names at the separator would take `key` for two keys. Names that
    /// are joined with `_` are seldom split again, since most keys have that sign.
    pub(super) fn would_split(&self, key: &str) -> bool {
        self.separator() != USUAL_SEPARATOR && key.contains(self.separator())
    }

    /// The text in quotes, if its reader would otherwise get another value than the file has.
    pub(crate) fn quoted(&self, text: &str, is_bare: bool) -> Option<Zeroizing<String>> {
        let needs_quotes = self.quotes_for_figment && figment_would_change(text, is_bare);
        needs_quotes.then(|| quoted_for_figment(text))
    }
}

fn figment_would_change(text: &str, is_bare: bool) -> bool {
    let is_integer = text.parse::<i128>().is_ok();
    let is_float = text.contains('.') && text.parse::<f64>().is_ok();
    if is_integer || is_float || ["true", "false"].contains(&text) {
        // YAML's readers take a bare `007` for text, and any other bare number for a number.
        let digits = text.trim_start_matches(['+', '-']);
        let has_leading_zero = is_integer && digits.len() > 1 && digits.starts_with('0');
        return !is_bare || has_leading_zero;
    }
    text.is_empty() || text.trim() != text || text.starts_with(['"', '\'', '[', '{'])
}

/// figment takes all of JSON's escapes, and wants one for DEL too.
fn quoted_for_figment(text: &str) -> Zeroizing<String> {
    let json = Zeroizing::new(serde_json::to_string(text).expect("a text is valid JSON"));
    Zeroizing::new(json.replace('\u{7f}', "\\u007f"))
}
