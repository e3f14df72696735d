//! `edit`: a table of variables against environments. Values stay in memory until they are pushed.

mod bursts;
mod keys;
mod sheet;
mod view;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use capy_core::wire::Action;
use ratatui::DefaultTerminal;
use ratatui::crossterm::execute;
use ratatui::crossterm::terminal::{Clear, ClearType};

use crate::context::Context;
use crate::deploy_code::AsMember;
use crate::engine::guarded;
use crate::engine::sync::{self, Files, OnRollback, Scope};
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::keys::UnlockedOrg;
use crate::sys::process;
use crate::ui::keyboard::{Keyboard, start_marking_pastes, stop_marking_pastes};
use crate::ui::{prompt, questions, shell};
use crate::workspace::Project;
use bursts::Bursts;
use keys::{Editor, Ending};
use sheet::{Column, Sheet};

/// Whether the editor has the screen, for the clean-up that runs when the process is killed.
static IS_SHOWN: AtomicBool = AtomicBool::new(false);

pub(crate) fn run(cx: &Context, message: Option<&str>) -> Result<()> {
    if !prompt::is_possible() || !io::stdout().is_terminal() {
        return Err(Error::usage(
            "`edit` takes a terminal",
            "scripts use `cargo capy set`, `unset` and `import`",
        ));
    }
    let project = Project::open(cx)?;
    let member = project.as_member()?;
    let columns = fetch_columns(&project)?;
    if columns.is_empty() {
        return Err(Error::failed(
            "there is no environment to edit yet",
            "run `cargo capy sync`",
        ));
    }
    let start = columns
        .iter()
        .position(|column| column.env == cx.env_or_dev())
        .unwrap_or(0);
    let mut editor = Editor::new(Sheet { columns }, start);

    // A kill must not leave a revealed value on the screen.
    process::before_termination(restore_if_shown).map_err(unusable)?;
    while show(&mut editor).map_err(unusable)? == Ending::Push {
        let Err(failure) = push(&project, member, &mut editor.sheet, message) else {
            return Ok(());
        };
        // The changes exist nowhere else, so ending here would lose them.
        shell::error(&failure);
        let question = "Go back to the editor, with the changes that were not pushed?";
        if !prompt::confirm_in_person(question)? {
            return Err(Error::new(failure.kind, "those changes were dropped", ""));
        }
        if let Ok(newest) = fetch_columns(&project) {
            editor.sheet.rebase(newest);
        }
    }
    Ok(())
}

/// A column for each environment, with the server's newest values.
fn fetch_columns(project: &Project) -> Result<Vec<Column>> {
    let files = Files::read(project, &Scope::Headers)?;
    let access = UnlockedOrg::unlock(project)?;
    if let Some(env) = project.cx.env() {
        access.approve_env(project, Action::Change, env)?;
    }
    let envs = files.verify(project, &access, OnRollback::Refuse)?;
    for guard in guarded::passed_over(project, &access)? {
        let env = guard.name;
        shell::note(format_args!(
            "{env} is guarded, and is shown only by `cargo capy edit --env {env}`"
        ));
    }
    let mut columns = Vec::new();
    for env in &envs {
        if let Some(head) = env.live_head() {
            let readable = project.readable(&env.name);
            let values = head.variables().values().clone();
            columns.push(Column::new(env.name.clone(), readable, values));
        }
    }
    Ok(columns)
}

/// Pushes one revision to each changed environment. After a failure, the sheet keeps only the changes that were not pushed.
fn push(
    project: &Project,
    member: AsMember,
    sheet: &mut Sheet,
    message: Option<&str>,
) -> Result<()> {
    for column in &mut sheet.columns {
        let differences = column.differences();
        if differences.is_empty() {
            continue;
        }
        let permit = project.permit_writes(member)?;
        sync::push_reviewed(
            &permit,
            project,
            &mut LazyOrg::default(),
            &column.env,
            &differences,
            message.map(str::to_owned),
            questions::ask,
        )?;
        column.mark_pushed();
    }
    Ok(())
}

fn unusable(error: io::Error) -> Error {
    Error::io("use", Path::new("the terminal"), &error)
}

/// Runs the editor on the alternate screen, which leaves nothing in the scrollback.
fn show(editor: &mut Editor) -> io::Result<Ending> {
    let mut terminal = ratatui::try_init()?;
    IS_SHOWN.store(true, Ordering::Relaxed);
    start_marking_pastes(io::stdout());
    let ending = draw_and_read(&mut terminal, editor);
    restore()?;
    ending
}

fn draw_and_read(terminal: &mut DefaultTerminal, editor: &mut Editor) -> io::Result<Ending> {
    let mut bursts = Bursts::new(Keyboard::new());
    loop {
        terminal.draw(|frame| view::draw(frame, editor))?;
        if let Some(ending) = bursts.feed(editor)? {
            return Ok(ending);
        }
    }
}

fn restore_if_shown() {
    if IS_SHOWN.load(Ordering::Relaxed) {
        let _ = restore();
    }
}

fn restore() -> io::Result<()> {
    stop_marking_pastes(io::stdout());
    // Some terminals have no alternate screen, and would go on showing what was revealed.
    let _ = execute!(
        io::stdout(),
        Clear(ClearType::All),
        ratatui::crossterm::cursor::Show
    );
    IS_SHOWN.store(false, Ordering::Relaxed);
    ratatui::try_restore()
}
