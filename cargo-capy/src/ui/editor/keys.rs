//! What each key does. Nothing here draws or pushes.

use capy_core::{MAX_VALUE_BYTES, Name, Value};
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use zeroize::Zeroizing;

use super::sheet::{Column, Sheet};
use crate::text::counted;
use crate::ui::keyboard::unify_line_ends;

/// How far Page Up and Page Down move.
const PAGE_ROWS: usize = 10;

#[derive(Eq, PartialEq)]
pub(super) enum Ending {
    Push,
    Quit,
}

#[derive(Clone, Eq, PartialEq)]
pub(super) enum Mode {
    Browse,
    Search,
    NewName,
    NewValue {
        name: Name,
        is_template: bool,
    },
    /// The list of changes before a push. It holds the number of the first line that is shown.
    Review(usize),
    ConfirmQuit,
}

impl Mode {
    /// Whether a field is open, which takes typed and pasted text.
    fn has_field(&self) -> bool {
        match self {
            Self::Search | Self::NewName | Self::NewValue { .. } => true,
            Self::Browse | Self::Review(_) | Self::ConfirmQuit => false,
        }
    }
}

/// A key as the editor reads it.
#[derive(Clone, Copy)]
struct Key {
    code: KeyCode,
    is_control: bool,
}

impl From<KeyEvent> for Key {
    /// Ctrl-C counts as Esc.
    fn from(event: KeyEvent) -> Self {
        let is_control = event.modifiers.contains(KeyModifiers::CONTROL);
        let code = match event.code {
            KeyCode::Char('c') if is_control => KeyCode::Esc,
            code => code,
        };
        Self { code, is_control }
    }
}

pub(super) struct Editor {
    pub(super) sheet: Sheet,
    pub(super) mode: Mode,
    pub(super) search: String,
    /// The names that the search lets through.
    pub(super) rows: Vec<Name>,
    pub(super) row: usize,
    pub(super) column: usize,
    /// Whether the value under the cursor, in the input or in the review is shown. Moving hides it again.
    pub(super) is_revealed: bool,
    pub(super) input: Zeroizing<String>,
    /// A copy stays inside this program, and never goes to the system's clipboard.
    copied: Option<Value>,
    pub(super) notice: String,
}

impl Editor {
    pub(super) fn new(sheet: Sheet, column: usize) -> Self {
        let rows = sheet.names("");
        // A string that grows leaves copies behind, so the input has room for any value from the start.
        let input = Zeroizing::new(String::with_capacity(MAX_VALUE_BYTES + char::MAX_LEN_UTF8));
        Self {
            sheet,
            mode: Mode::Browse,
            search: String::new(),
            rows,
            row: 0,
            column,
            is_revealed: false,
            input,
            copied: None,
            notice: String::new(),
        }
    }

    pub(super) fn selected_column(&self) -> &Column {
        &self.sheet.columns[self.column]
    }

    /// Whether this variable's value in the selected environment may be on the screen.
    pub(super) fn shows(&self, name: &Name) -> bool {
        self.is_revealed || self.selected_column().is_readable(name)
    }

    pub(super) fn selected(&self) -> Option<&Value> {
        let name = self.rows.get(self.row)?;
        self.selected_column().value(name)
    }

    fn enter(&mut self, mode: Mode) {
        self.mode = mode;
        self.is_revealed = false;
        self.input.clear();
    }

    fn toggle_reveal(&mut self) {
        self.is_revealed = !self.is_revealed;
    }

    pub(super) fn paste(&mut self, text: &str) {
        if !self.mode.has_field() {
            self.notice = "that came as a paste, and no field is open, so it was ignored".into();
            return;
        }
        let text = unify_line_ends(text);
        // An Enter that was typed ahead can be taken for part of a paste. A hidden value would not
        // show that it is still waiting, so the notice says so.
        self.notice = if text.contains('\n') {
            let lines = counted(text.lines().count(), "line");
            format!("pasted {lines}; Enter accepts")
        } else {
            String::new()
        };
        // As with `set`, a single line loses its line end.
        match text.strip_suffix('\n') {
            Some(line) if !line.contains('\n') => self.type_in(line),
            _ => self.type_in(&text),
        }
    }

    fn type_in(&mut self, text: &str) {
        if self.input.len() + text.len() > MAX_VALUE_BYTES {
            self.notice = "that would pass the limit of 256 KiB, so it was not added".into();
        } else {
            self.input.push_str(text);
        }
        self.update_search();
    }

    /// A search narrows the rows while it is being typed.
    fn update_search(&mut self) {
        if self.mode == Mode::Search {
            self.filter(self.input.to_string());
        }
    }

    /// Lists the names that match `search`, and keeps the cursor on its name if that is among them.
    fn filter(&mut self, search: String) {
        let rows = self.sheet.names(&search);
        let same_name = self
            .rows
            .get(self.row)
            .and_then(|name| rows.binary_search(name).ok());
        self.row = same_name.unwrap_or(0);
        self.rows = rows;
        self.search = search;
    }

    /// Handles one key, and gives an ending if that key ends the editor.
    pub(super) fn press(&mut self, event: KeyEvent) -> Option<Ending> {
        self.notice.clear();
        let key = Key::from(event);
        match self.mode {
            Mode::Browse => self.press_in_table(key),
            Mode::Review(top) => self.press_in_review(key, top),
            Mode::ConfirmQuit if key.code == KeyCode::Char('y') => Some(Ending::Quit),
            Mode::ConfirmQuit => {
                self.enter(Mode::Browse);
                None
            }
            Mode::Search | Mode::NewName | Mode::NewValue { .. } => {
                self.press_in_field(key);
                None
            }
        }
    }

    fn press_in_table(&mut self, key: Key) -> Option<Ending> {
        match key.code {
            KeyCode::Esc if !self.search.is_empty() => self.filter(String::new()),
            KeyCode::Esc | KeyCode::Char('q') => {
                if self.sheet.changes() == 0 {
                    return Some(Ending::Quit);
                }
                self.enter(Mode::ConfirmQuit);
            }
            _ if key.is_control => {}
            code => {
                let cursor_before = (self.row, self.column);
                self.browse(code);
                // A value is revealed only while the cursor stays on it.
                if (self.row, self.column) != cursor_before {
                    self.is_revealed = false;
                }
            }
        }
        None
    }

    fn press_in_review(&mut self, key: Key, top: usize) -> Option<Ending> {
        match key.code {
            KeyCode::Char('y') => {
                self.enter(Mode::Browse);
                return Some(Ending::Push);
            }
            KeyCode::Char('r') => self.toggle_reveal(),
            KeyCode::Down | KeyCode::Char('j') => {
                let last = self.sheet.changes() - 1;
                self.mode = Mode::Review(last.min(top + 1));
            }
            KeyCode::Up | KeyCode::Char('k') => self.mode = Mode::Review(top.saturating_sub(1)),
            _ => self.enter(Mode::Browse),
        }
        None
    }

    fn press_in_field(&mut self, key: Key) {
        match key.code {
            KeyCode::Esc => {
                if self.mode == Mode::Search {
                    self.filter(String::new());
                }
                self.enter(Mode::Browse);
            }
            KeyCode::Enter => match self.accept() {
                Ok(next) => self.enter(next),
                Err(error) => self.notice = format!("{error}; {}", error.help()),
            },
            KeyCode::Backspace => {
                self.input.pop();
                self.update_search();
            }
            KeyCode::Char('u') if key.is_control => {
                self.input.clear();
                self.update_search();
            }
            KeyCode::Char('r') if key.is_control => self.toggle_reveal(),
            KeyCode::Char('j') if key.is_control => self.type_in("\n"),
            KeyCode::Char(c) if !key.is_control => {
                self.type_in(c.encode_utf8(&mut [0; char::MAX_LEN_UTF8]))
            }
            _ => {}
        }
    }

    fn browse(&mut self, code: KeyCode) {
        let last_row = self.rows.len().saturating_sub(1);
        let last_column = self.sheet.columns.len() - 1;
        match code {
            KeyCode::Down | KeyCode::Char('j') => self.row = last_row.min(self.row + 1),
            KeyCode::Up | KeyCode::Char('k') => self.row = self.row.saturating_sub(1),
            KeyCode::PageDown => self.row = last_row.min(self.row + PAGE_ROWS),
            KeyCode::PageUp => self.row = self.row.saturating_sub(PAGE_ROWS),
            KeyCode::Home | KeyCode::Char('g') => self.row = 0,
            KeyCode::End | KeyCode::Char('G') => self.row = last_row,
            KeyCode::Right | KeyCode::Tab | KeyCode::Char('l') => {
                self.column = last_column.min(self.column + 1);
            }
            KeyCode::Left | KeyCode::BackTab | KeyCode::Char('h') => {
                self.column = self.column.saturating_sub(1);
            }
            KeyCode::Char('/') => self.enter(Mode::Search),
            KeyCode::Char('r') => self.toggle_reveal(),
            KeyCode::Char('a') => self.enter(Mode::NewName),
            KeyCode::Char('s') if self.sheet.changes() == 0 => {
                self.notice = "there is nothing to push".into();
            }
            KeyCode::Char('s') => self.enter(Mode::Review(0)),
            _ => self.act_on_selected(code),
        }
    }

    /// Handles the keys that act on the variable under the cursor.
    fn act_on_selected(&mut self, code: KeyCode) {
        let Some(name) = self.rows.get(self.row).cloned() else {
            return;
        };
        match code {
            KeyCode::Enter | KeyCode::Char('e') => self.start_editing(name),
            KeyCode::Char('c') if self.selected().is_some() => {
                self.copied = self.selected().cloned();
                let env = &self.selected_column().env;
                self.notice = format!("copied {name} of {env}; move, and press p");
            }
            KeyCode::Char('p') if self.copied.is_some() => self.set(&name, self.copied.clone()),
            KeyCode::Char('d') | KeyCode::Delete => self.set(&name, None),
            KeyCode::Char('u') => {
                self.sheet.columns[self.column].undo(&name);
                self.filter(self.search.clone());
            }
            _ => {}
        }
    }

    fn start_editing(&mut self, name: Name) {
        if self
            .selected()
            .is_some_and(|value| value.as_file().is_some())
        {
            self.notice =
                format!("{name} is a file; replace it with `cargo capy set {name} --as-file FILE`");
            return;
        }
        // A hidden value is typed anew, since nobody can correct what they cannot see.
        let shown = if self.shows(&name) {
            self.selected().cloned()
        } else {
            None
        };
        let is_template = shown.as_ref().is_some_and(Value::is_template);
        self.enter(Mode::NewValue { name, is_template });
        if let Some(value) = shown {
            self.is_revealed = true;
            self.input.push_str(&value.shown());
        }
    }

    /// Changes a variable in the selected environment, and moves the cursor to it.
    fn set(&mut self, name: &Name, value: Option<Value>) {
        self.sheet.columns[self.column].set(name, value);
        // The search may not match a new name, so it ends if the name is not listed yet.
        let search = if self.rows.contains(name) {
            self.search.clone()
        } else {
            String::new()
        };
        self.filter(search);
        if let Ok(row) = self.rows.binary_search(name) {
            self.row = row;
        }
    }

    /// Takes the text of the open field, and gives the mode that follows.
    fn accept(&mut self) -> Result<Mode, capy_core::Error> {
        match self.mode.clone() {
            Mode::NewName => Ok(Mode::NewValue {
                name: self.input.trim().parse()?,
                is_template: false,
            }),
            // Pressing Enter twice must not wipe a hidden value. To empty one, reveal it first.
            Mode::NewValue { name, .. } if self.would_wipe_hidden(&name) => Ok(Mode::Browse),
            Mode::NewValue { name, is_template } => {
                let value = if is_template {
                    Value::template(&self.input)?
                } else {
                    Value::literal(&self.input)?
                };
                self.set(&name, Some(value));
                Ok(Mode::Browse)
            }
            Mode::Search | Mode::Browse | Mode::Review(_) | Mode::ConfirmQuit => Ok(Mode::Browse),
        }
    }

    fn would_wipe_hidden(&self, name: &Name) -> bool {
        self.input.is_empty() && !self.is_revealed && self.selected_column().value(name).is_some()
    }
}
