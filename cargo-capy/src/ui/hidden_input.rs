//! Reads a secret at the terminal without showing it. A paste is taken whole, however many lines it has.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Once;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{
    self, DisableBracketedPaste, EnableBracketedPaste, Event, KeyCode, KeyEventKind, KeyModifiers,
};
use ratatui::crossterm::execute;
use ratatui::crossterm::terminal::{disable_raw_mode, enable_raw_mode, is_raw_mode_enabled};
use zeroize::Zeroizing;

use crate::sys::{process, terminal};

/// Not every terminal marks a paste. Keys that are further apart than this were typed.
const TYPED_AFTER: Duration = Duration::from_millis(30);
/// After a line end that was pasted, the rest of the paste may take this long to come.
const MORE_WITHIN: Duration = Duration::from_millis(200);

/// The person sees the question also while stderr goes to a file.
fn screen() -> Box<dyn Write> {
    match File::options().write(true).open(terminal::OUTPUT) {
        Ok(screen) => Box::new(screen),
        Err(_) => Box::new(io::stderr()),
    }
}

fn restore() {
    if is_raw_mode_enabled().unwrap_or(true) {
        let _ = execute!(screen(), DisableBracketedPaste);
        let _ = disable_raw_mode();
        let _ = writeln!(screen());
    }
}

/// Keeps at most `most` bytes, and reads on to the end all the same. Gives nothing for Ctrl-D.
pub(super) fn read(question: &str, most: usize) -> io::Result<Option<Zeroizing<String>>> {
    static WATCH: Once = Once::new();
    WATCH.call_once(|| _ = process::before_termination(restore));
    enable_raw_mode()?;
    let _ = execute!(screen(), EnableBracketedPaste);
    let _ = write!(screen(), "{question} ");
    let typed = keys(most);
    restore();
    typed
}

fn keys(most: usize) -> io::Result<Option<Zeroizing<String>>> {
    // With all its room from the start, it leaves no copies behind.
    let mut typed = Zeroizing::new(String::with_capacity(most + 4));
    let (mut last_came, mut follows_return) = (Instant::now(), false);
    loop {
        let event = event::read()?;
        let is_pasted = std::mem::replace(&mut last_came, Instant::now()).elapsed() < TYPED_AFTER;
        let key = match event {
            Event::Key(key) if key.kind != KeyEventKind::Release => key,
            Event::Paste(text) => {
                let text = Zeroizing::new(
                    Zeroizing::new(Zeroizing::new(text).replace("\r\n", "\n")).replace('\r', "\n"),
                );
                let room = most.saturating_sub(typed.len());
                typed.push_str(&text[..text.ceil_char_boundary(room)]);
                if text.ends_with('\n') && !event::poll(MORE_WITHIN)? {
                    return Ok(Some(typed));
                }
                // An Enter that follows at once is still no part of it.
                last_came = last_came.checked_sub(TYPED_AFTER).unwrap_or(last_came);
                continue;
            }
            _ => continue,
        };
        // AltGr comes as both.
        let is_control = key.modifiers.contains(KeyModifiers::CONTROL)
            && !key.modifiers.contains(KeyModifiers::ALT);
        let is_second_half = std::mem::replace(&mut follows_return, key.code == KeyCode::Enter)
            && key.code != KeyCode::Enter;
        let added = match (key.code, is_control) {
            (KeyCode::Enter, _) | (KeyCode::Char('j'), true) => {
                let is_last = !event::poll(if is_pasted { MORE_WITHIN } else { TYPED_AFTER })?;
                if !is_second_half && (is_pasted || !is_last) && typed.len() < most {
                    typed.push('\n');
                }
                if is_last {
                    return Ok(Some(typed));
                }
                None
            }
            (KeyCode::Char('c'), true) => {
                restore();
                terminal::discard_input();
                process::end_as_interrupted()
            }
            (KeyCode::Char('d'), true) if typed.is_empty() => return Ok(None),
            (KeyCode::Char('u' | 'w'), true) => {
                typed.clear();
                None
            }
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => typed.pop().and(None),
            (KeyCode::Tab, _) => Some('\t'),
            (KeyCode::Char(c), false) => Some(c),
            _ => None,
        };
        let has_room = typed.len() < most;
        typed.extend(added.filter(|_| has_room));
    }
}
