//! Draws the editor. Every mark is also text, so it reads the same without colour.

use std::ops::Range;

use capy_core::Value;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph, Row, Table, Wrap};

use super::keys::{Editor, Mode};
use super::sheet::Column;
use crate::engine::difference::Difference;
use crate::text::{self, escape_control};
use crate::ui::shell;

/// What stands for a hidden value. It is the same for all, so that it does not give away a length.
const HIDDEN: &str = "••••••••";
const MIN_NAME_WIDTH: usize = 8;
const MIN_COLUMN_WIDTH: u16 = 16;
const STATUS_HEIGHT: u16 = 3;
/// A value is cut to this length for drawing, since no screen shows more of it.
const MAX_SHOWN_CHARS: usize = 2000;

fn coloured(color: Color) -> Style {
    if shell::has_color() {
        Style::new().fg(color)
    } else {
        Style::new()
    }
}

fn shown(value: &Value, is_revealed: bool) -> String {
    if let Some(file) = value.as_file() {
        return file.summary();
    }
    match value.shown().as_str() {
        "" => "(empty)".into(),
        text if is_revealed => {
            escape_control(text.chars().take(MAX_SHOWN_CHARS).collect::<String>())
        }
        _ => HIDDEN.into(),
    }
}

pub(super) fn draw(frame: &mut Frame<'_>, editor: &Editor) {
    let layout = Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(STATUS_HEIGHT),
        Constraint::Length(1),
    ]);
    let [main_area, status_area, help_area] = layout.areas(frame.area());

    let block = Block::bordered().title(title(editor));
    let inside = block.inner(main_area);
    frame.render_widget(block, main_area);
    if let Mode::Review(top) = editor.mode {
        frame.render_widget(Paragraph::new(review(editor, top, inside.height)), inside);
    } else {
        frame.render_widget(table(editor, inside), inside);
    }

    let status = Paragraph::new(status(editor, status_area.width)).wrap(Wrap { trim: false });
    frame.render_widget(status, status_area);
    let help = Line::styled(help(&editor.mode), Style::new().dim());
    frame.render_widget(help, help_area);
}

fn title(editor: &Editor) -> String {
    let changes = text::counted(editor.sheet.changes(), "change");
    if let Mode::Review(_) = editor.mode {
        return format!(" Review {changes} ");
    }
    let names = text::counted(editor.rows.len(), "name");
    let mut title = format!(" cargo capy edit · {names} · {changes} ");
    if !editor.search.is_empty() {
        title += &format!("· /{} ", escape_control(&editor.search));
    }
    title
}

fn help(mode: &Mode) -> &'static str {
    match mode {
        Mode::Browse => {
            "/ find  r reveal  a add  e edit  d del  c copy  p paste  u undo  s push  q quit"
        }
        Mode::Search | Mode::NewName => "enter accept  esc cancel",
        Mode::NewValue { .. } => "enter accept  esc cancel  ^R reveal  ^U clear  ^J new line",
        Mode::Review(_) => "y push  r reveal  ↑↓ scroll  esc back",
        Mode::ConfirmQuit => "y drop them  any other key goes back",
    }
}

/// Builds only the page of rows and columns that the cursor is on.
fn table(editor: &Editor, area: Rect) -> Table<'static> {
    let name_width = name_width(editor).min(area.width / 2);
    let rows_that_fit = area.height.saturating_sub(1);
    let columns_that_fit = (area.width - name_width) / MIN_COLUMN_WIDTH;
    let rows = page(editor.row, rows_that_fit, editor.rows.len());
    let columns = page(editor.column, columns_that_fit, editor.sheet.columns.len());

    let mut widths = vec![Constraint::Length(name_width)];
    widths.extend(columns.clone().map(|_| Constraint::Fill(1)));
    let body = rows.map(|row| table_row(editor, row, columns.clone()));
    Table::new(body, widths).header(header(editor, columns))
}

/// The width that the longest name takes, with a space after it.
fn name_width(editor: &Editor) -> u16 {
    let lengths = editor.rows.iter().map(|name| name.as_str().len());
    let longest = lengths.max().unwrap_or(0).max(MIN_NAME_WIDTH);
    u16::try_from(longest + 1).unwrap_or(u16::MAX)
}

/// The indices, out of `total`, on the page that holds `cursor`.
fn page(cursor: usize, page_size: u16, total: usize) -> Range<usize> {
    let page_size = usize::from(page_size.max(1));
    let first = cursor - cursor % page_size;
    first..total.min(first + page_size)
}

/// The environments' names. If they do not all fit, the corner tells which one the cursor is in.
fn header(editor: &Editor, columns: Range<usize>) -> Row<'static> {
    let total = editor.sheet.columns.len();
    let corner = if columns.len() < total {
        format!("← {}/{total} →", editor.column + 1)
    } else {
        String::new()
    };
    let mut cells = vec![corner];
    for column in &editor.sheet.columns[columns] {
        cells.push(format!("  {}", column.env));
    }
    Row::new(cells).style(coloured(Color::Cyan).bold())
}

fn table_row(editor: &Editor, row: usize, columns: Range<usize>) -> Row<'static> {
    let mut cells = vec![Span::raw(editor.rows[row].to_string())];
    cells.extend(columns.map(|column| cell(editor, row, column)));
    Row::new(cells)
}

fn cell(editor: &Editor, row: usize, column: usize) -> Span<'static> {
    let is_selected = row == editor.row && column == editor.column;
    let name = &editor.rows[row];
    let column = &editor.sheet.columns[column];
    let is_revealed = column.is_readable(name)
        || (is_selected && editor.is_revealed && editor.mode == Mode::Browse);
    let is_changed = column.is_changed(name);
    let span = match column.value(name) {
        Some(value) if is_changed => Span::styled(
            format!("* {}", shown(value, is_revealed)),
            coloured(Color::Yellow),
        ),
        Some(value) => Span::raw(format!("  {}", shown(value, is_revealed))),
        None if is_changed => Span::styled("* deleted", coloured(Color::Yellow)),
        None => Span::styled("! missing", coloured(Color::Red)),
    };
    if is_selected {
        span.patch_style(Style::new().reversed())
    } else {
        span
    }
}

/// The changes that fit on the screen, from the one numbered `top`.
fn review(editor: &Editor, top: usize, height: u16) -> Vec<Line<'static>> {
    let mut changes = Vec::new();
    for column in &editor.sheet.columns {
        for difference in column.differences() {
            changes.push((column, difference));
        }
    }
    changes
        .iter()
        .skip(top)
        .take(height.into())
        .map(|(column, difference)| review_line(editor, column, difference))
        .collect()
}

fn review_line(editor: &Editor, column: &Column, difference: &Difference) -> Line<'static> {
    let side = |value: &Option<Value>| match value {
        Some(value) => shown(value, editor.is_revealed),
        None => "(none)".into(),
    };
    let old = side(&difference.old);
    let new = side(&difference.new);
    Line::raw(format!(" {}: {difference}   {old} → {new}", column.env))
}

/// The lines below the table: the notice, if there is one, and then the field, question or value.
fn status(editor: &Editor, width: u16) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    if !editor.notice.is_empty() {
        let notice = escape_control(&editor.notice);
        lines.push(Line::styled(notice, coloured(Color::Yellow)));
    }
    lines.push(Line::raw(status_text(editor, width)));
    lines
}

fn status_text(editor: &Editor, width: u16) -> String {
    let column = editor.selected_column();
    let env = &column.env;
    match &editor.mode {
        Mode::Search => format!("Find: {}", field(editor, width)),
        Mode::NewName => format!("New name in {env}: {}", field(editor, width)),
        Mode::NewValue { name, .. } => {
            let what = if column.value(name).is_some() {
                "New value"
            } else {
                "Value"
            };
            format!("{what} of {name} in {env}: {}", field(editor, width))
        }
        Mode::Review(_) => "Push these for everyone?".into(),
        Mode::ConfirmQuit => {
            let changes = text::counted(editor.sheet.changes(), "change");
            format!("Quit, and drop {changes}?")
        }
        Mode::Browse => {
            let Some(name) = editor.rows.get(editor.row) else {
                return "No name here. Press a to add one.".into();
            };
            let value = match editor.selected() {
                Some(value) => shown(value, editor.shows(name)),
                None => "missing".into(),
            };
            format!("{name} in {env}: {value}")
        }
    }
}

/// The open field with its cursor. Of a long input it shows the end, since that is where the typing is.
fn field(editor: &Editor, width: u16) -> String {
    let is_hidden = matches!(editor.mode, Mode::NewValue { .. }) && !editor.is_revealed;
    let cut_off = editor.input.chars().count().saturating_sub(width.into());
    let tail = editor.input.chars().skip(cut_off);
    let text: String = tail.map(|c| if is_hidden { '•' } else { c }).collect();
    escape_control(text) + "▏"
}
