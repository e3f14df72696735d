//! Makes text from elsewhere safe to print.

/// Text from a database or another service must not steer the operator's terminal.
pub(crate) fn escape_control(text: impl std::fmt::Display) -> String {
    text.to_string().replace(
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'),
        " ",
    )
}
