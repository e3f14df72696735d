//! `edit`: a table of variables against environments. Values stay in memory until they are pushed.

mod keys;
mod sheet;
mod view;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use ratatui::crossterm::event::{
    self, DisableBracketedPaste, EnableBracketedPaste, Event, KeyEventKind,
};
use ratatui::crossterm::execute;
use ratatui::crossterm::terminal::{Clear, ClearType};

use crate::checkout::Checkout;
use crate::cli::Global;
use crate::failure::{Exit, Failure, Result};
use crate::sync::{self, Files, Scope};
use crate::{given_code, prompt, shell};
use keys::{Editor, Ending};
use sheet::{Column, Sheet};

static IS_SHOWN: AtomicBool = AtomicBool::new(false);

fn heads(checkout: &Checkout) -> Result<Vec<Column>> {
    let files = Files::read(checkout, &Scope::Headers)?;
    let envs = files.survey(checkout, &checkout.unlock()?, false)?;
    let column = |env: &sync::Env<'_>| {
        Some(Column::new(
            env.name.clone(),
            checkout.settings.public(&env.name),
            env.live_head()?.variables().values().clone(),
        ))
    };
    Ok(envs.iter().filter_map(column).collect())
}

pub(crate) fn run(global: &Global, message: Option<&str>) -> Result<()> {
    if !prompt::is_possible() || !io::stdout().is_terminal() {
        return Err(Exit::Usage.because(
            "`edit` takes a terminal",
            "scripts use `cargo capy set`, `unset` and `import`",
        ));
    }
    let checkout = Checkout::open(global)?;
    given_code::refuse_push(Some(&checkout.settings.org))?;
    let columns = heads(&checkout)?;
    if columns.is_empty() {
        return Err(
            Exit::Failed.because("there is no environment to edit yet", "run `cargo capy sync`")
        );
    }
    let start = columns.iter().position(|column| column.env == global.env_or_dev()).unwrap_or(0);
    let mut editor = Editor::new(Sheet { columns }, start);

    let unusable = |error| Failure::io("use", Path::new("the terminal"), &error);
    #[cfg(unix)]
    restore_on_signals().map_err(unusable)?;
    while show(&mut editor).map_err(unusable)? == Ending::Push {
        let pushed = editor.sheet.columns.iter_mut().try_for_each(|column| {
            let differences = column.differences();
            if !differences.is_empty() {
                sync::push_reviewed(
                    &checkout,
                    None,
                    &column.env,
                    &differences,
                    message.map(str::to_owned),
                    global.yes,
                )?;
                column.mark_pushed();
            }
            Ok::<_, Failure>(())
        });
        let Err(failure) = pushed else { return Ok(()) };
        // The changes exist nowhere else, so ending here would lose them.
        shell::failure(&failure);
        if !prompt::confirm("Go back to the editor, with the changes that were not pushed?")? {
            return Err(failure.exit.because("those changes were dropped", ""));
        }
        if let Ok(newest) = heads(&checkout) {
            editor.sheet.rebase(newest);
        }
    }
    Ok(())
}

/// Runs the editor on the alternate screen, which leaves nothing in the scrollback.
fn show(editor: &mut Editor) -> io::Result<Ending> {
    let mut terminal = ratatui::try_init()?;
    IS_SHOWN.store(true, Ordering::Relaxed);
    let mut run = || {
        execute!(io::stdout(), EnableBracketedPaste)?;
        loop {
            terminal.draw(|frame| view::draw(frame, editor))?;
            match event::read()? {
                Event::Key(key) if key.kind != KeyEventKind::Release => {
                    if let Some(ending) = editor.press(key) {
                        return Ok(ending);
                    }
                }
                Event::Paste(text) => editor.paste(&zeroize::Zeroizing::new(text)),
                _ => {}
            }
        }
    };
    let ending = run();
    restore().and(ending)
}

fn restore() -> io::Result<()> {
    // Some terminals have no alternate screen, and would go on showing what was revealed.
    let _ = execute!(
        io::stdout(),
        DisableBracketedPaste,
        Clear(ClearType::All),
        ratatui::crossterm::cursor::Show
    );
    IS_SHOWN.store(false, Ordering::Relaxed);
    ratatui::try_restore()
}

/// A kill must not leave a revealed value on the screen.
#[cfg(unix)]
fn restore_on_signals() -> io::Result<()> {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    std::thread::spawn(move || {
        for signal in signals.forever() {
            let _ = IS_SHOWN.load(Ordering::Relaxed).then(restore);
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    });
    Ok(())
}
