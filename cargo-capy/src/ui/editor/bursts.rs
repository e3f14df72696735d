//! Tells a paste from typing where the terminal marks none, so that no pasted text runs as commands.
//!
//! A burst is keys that could all be text, and come with no pause between them. Any other key, such as
//! an arrow, ends it.

use std::io;
use std::time::Duration;

use capy_core::MAX_VALUE_BYTES;
use zeroize::Zeroizing;

use super::keys::{Editor, Ending, Mode};
use crate::ui::keyboard::{Input, Keyboard, key_for, text_of};

/// Keys that come this close together are one burst. A key that is held repeats more slowly.
const SAME_BURST: Duration = Duration::from_millis(10);
/// What comes this soon after a paste is more of it, even a lone line end.
const SAME_PASTE: Duration = Duration::from_millis(100);
/// So many keys of a quick typist can arrive together.
const MAX_ROLLED_KEYS: usize = 3;
/// Longer text after a `/` is more likely a secret than a search.
const MAX_SEARCH_BYTES: usize = 20;
/// A paste is cut off here. That much is too long for a value even if it is all CRLFs, so the editor
/// refuses a paste that was cut, and never stores a part of one.
const MAX_KEPT_BYTES: usize = 2 * MAX_VALUE_BYTES + 8;

pub(super) struct Bursts {
    keyboard: Keyboard,
    /// All that was pasted since the last typed key. A part that comes late is joined to it, since
    /// what becomes of a line end depends on the whole.
    text: Zeroizing<String>,
    /// The length that the editor's input had before `text` was pasted.
    start: usize,
}

impl Bursts {
    pub(super) fn new(keyboard: Keyboard) -> Self {
        // A string that grows leaves copies behind, so this one has all its room from the start.
        let text = String::with_capacity(MAX_KEPT_BYTES + char::MAX_LEN_UTF8);
        Self {
            keyboard,
            text: Zeroizing::new(text),
            start: 0,
        }
    }

    /// Waits for a key, a burst or a paste, and gives it to the editor.
    pub(super) fn feed(&mut self, editor: &mut Editor) -> io::Result<Option<Ending>> {
        let ending = match self.keyboard.read()? {
            Input::Other => return Ok(None),
            Input::Paste(text) => {
                editor.paste(&text);
                None
            }
            Input::Key(key) => match text_of(&key) {
                Some(first) => return self.burst(first, editor),
                None => editor.press(key),
            },
        };
        self.text.clear();
        Ok(ending)
    }

    /// Reads the burst that starts with `first`, and gives it to the editor as keys or as a paste.
    fn burst(&mut self, first: char, editor: &mut Editor) -> io::Result<Option<Ending>> {
        let follows_paste = !self.text.is_empty();
        if !follows_paste {
            self.start = editor.input.len();
        }
        self.keep(first);
        let more_keys = self.gather(SAME_BURST)?;
        if more_keys == 0 {
            self.text.clear();
            return Ok(editor.press(key_for(first)));
        }
        if !follows_paste && is_typed(&self.text, &editor.mode) {
            let ending = press_each(&self.text, editor);
            self.text.clear();
            return Ok(ending);
        }
        self.gather(SAME_PASTE)?;
        // The earlier parts of the paste are taken back, so that the editor gets it as a whole.
        editor.input.truncate(self.start);
        editor.paste(&self.text);
        Ok(None)
    }

    fn keep(&mut self, c: char) {
        if self.text.len() < MAX_KEPT_BYTES {
            self.text.push(c);
        }
    }

    /// Reads keys into the text until there is a pause of `gap`, or a key that is no text. Gives how many it read.
    fn gather(&mut self, gap: Duration) -> io::Result<usize> {
        let mut count = 0;
        while let Some(Input::Key(key)) = self.keyboard.peek(gap)?
            && let Some(c) = text_of(key)
        {
            self.keyboard.read()?;
            self.keep(c);
            count += 1;
        }
        Ok(count)
    }
}

/// Presses the key of each character, until one of them ends the editor.
fn press_each(text: &str, editor: &mut Editor) -> Option<Ending> {
    for c in text.chars() {
        if let Some(ending) = editor.press(key_for(c)) {
            return Some(ending);
        }
    }
    None
}

/// Whether a burst may run as keys: it looks like typing ahead, and no secret would look so.
fn is_typed(burst: &str, mode: &Mode) -> bool {
    let line = burst.strip_suffix('\r').unwrap_or(burst);
    let is_one_line = !line.contains(['\r', '\n', '\t']);
    match mode {
        // A longer burst may be the first line of a paste, and its line end must not accept the value.
        Mode::NewValue { .. } => is_one_line && burst.chars().count() <= MAX_ROLLED_KEYS,
        Mode::Search | Mode::NewName => is_one_line,
        Mode::Browse => match line.strip_prefix('/') {
            Some(search) => is_one_line && search.len() <= MAX_SEARCH_BYTES,
            None => {
                // Any number of moves may come before at most one command.
                let after_moves = burst.trim_start_matches(['h', 'j', 'k', 'l', 'g', 'G', '\t']);
                after_moves.len() <= 1
            }
        },
        Mode::Review(_) => burst.trim_start_matches(['j', 'k']).is_empty(),
        Mode::ConfirmQuit => false,
    }
}

#[cfg(test)]
mod tests {
    use capy_core::{EnvName, Value};
    use ratatui::crossterm::event::KeyCode;

    use super::super::sheet::{Column, Sheet};
    use super::*;
    use crate::ui::keyboard::tests::Script;

    /// Long enough to part any two bursts.
    const PAUSE: u64 = 500;

    fn run(script: Script) -> Editor {
        let values =
            ["A", "B", "C"].map(|name| (name.parse().unwrap(), Value::literal("old").unwrap()));
        let columns = vec![Column::new(
            EnvName::dev(),
            Default::default(),
            values.into(),
        )];
        let mut editor = Editor::new(Sheet { columns }, 0);
        let mut bursts = Bursts::new(script.keyboard());
        while let Ok(ending) = bursts.feed(&mut editor) {
            assert!(ending.is_none(), "the editor ended");
        }
        editor
    }

    fn after(bursts: &[&str]) -> Editor {
        let mut script = Script::default();
        for burst in bursts {
            script = script.burst(PAUSE, burst);
        }
        run(script)
    }

    fn value(editor: &Editor) -> &str {
        assert!(editor.mode == Mode::Browse && editor.sheet.changes() == 1);
        editor.selected().unwrap().text().unwrap()
    }

    #[test]
    fn pasted_lines_are_the_value_wherever_the_paste_is_cut() {
        for (pasted, stored) in [
            ("first\rdsy\r\tq\r", "first\ndsy\n\tq\n"),
            ("first\r\ndsy\r\n", "first\ndsy\n"),
            ("first\n\ndsy", "first\n\ndsy"),
            ("only one\r\n", "only one"),
        ] {
            for (cut, pause) in (4..=pasted.len()).flat_map(|cut| [(cut, 50), (cut, PAUSE)]) {
                let (head, tail) = pasted.split_at(cut);
                // One key after a long pause is typing, for all that anybody can tell.
                if pause == PAUSE && tail.len() == 1 {
                    continue;
                }
                let script = Script::default()
                    .burst(0, "e")
                    .burst(PAUSE, head)
                    .burst(pause, tail);
                assert_eq!(
                    value(&run(script.burst(PAUSE, "\r"))),
                    stored,
                    "{cut} {pause}"
                );
            }
        }
    }

    #[test]
    fn paste_outside_a_field_does_nothing() {
        for pasted in [
            "dev",
            "dsy",
            "first\rdsy\r",
            "\rd",
            "eyJhbGci\r",
            "/x\rd",
            "qq",
            "jdd",
        ] {
            let editor = after(&[pasted, "jd"]);
            assert!(
                editor.mode == Mode::Browse && editor.sheet.changes() == 0,
                "{pasted:?}"
            );
            assert!(
                editor.row == 0 && editor.notice.contains("paste"),
                "{pasted:?}"
            );
        }
        assert!(after(&["d", "s", "yes"]).mode == Mode::Review(0));
        assert!(after(&["d", "q", "yes"]).mode == Mode::ConfirmQuit);
    }

    #[test]
    fn typing_ahead_still_moves_searches_and_names() {
        let editor = after(&["jjd"]);
        assert_eq!((editor.row, editor.sheet.changes()), (2, 1));
        assert_eq!(value(&after(&["/b\r", "e", "12\r"])), "12");
        assert_eq!(
            value(&after(&["a", "NEW_NAME\r", "x", "\n", "y", "\r"])),
            "x\ny"
        );
        let script = Script::default()
            .burst(0, "j")
            .press(0, KeyCode::Down)
            .burst(0, "d");
        assert_eq!(run(script).sheet.changes(), 1);
    }

    #[test]
    fn typing_goes_on_before_and_after_a_paste() {
        assert_eq!(
            value(&after(&["e", "<", "pasted\r", ">", "again", "\r"])),
            "<pasted>again"
        );
    }

    #[test]
    fn paste_that_is_too_long_is_left_out_whole() {
        let part = "k".repeat(MAX_VALUE_BYTES - 1);
        let editor = after(&["e", "x", &part, &part, &part, "dd"]);
        assert!(*editor.input == "x" && editor.notice.contains("limit"));
    }
}
