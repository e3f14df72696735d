//! `--watch`: runs a program, and starts it again when what it would be given has changed.

use std::convert::Infallible;
use std::io;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use capy_core::{EnvName, FILES_VARIABLE};

use crate::context::Context;
use crate::engine::inherited::{Inherited, Receipt};
use crate::engine::watch::Watch;
use crate::error::{Error, Result};
use crate::run::files;
use crate::run::program::{self, Additions, Unlocked};
use crate::run::redact::{Masking, Secrets};
use crate::sys::process;
use crate::sys::supervisor::Supervisor;
use crate::text;
use crate::workspace::Project;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const DEFAULT_GRACE: Duration = Duration::from_secs(10);

/// A program that is ready to start.
pub(crate) struct Prepared {
    /// Its command, without the additions.
    pub(crate) command: Command,
    pub(crate) additions: Additions,
    /// What to mask in its output, if that is redacted.
    pub(crate) masked: Option<Secrets>,
}

impl Prepared {
    fn cannot_run(&self, error: &io::Error) -> Error {
        self.additions.cannot_run(self.command.get_program(), error)
    }
}

/// Whether there is anything to watch. If not, the program is simply started.
pub(crate) fn is_possible(project: &Project, named: Option<&EnvName>) -> Result<bool> {
    if program::is_blank(project)? {
        return Ok(false);
    }
    if Inherited::find(project, named)?.is_some() {
        project.cx.note(
            "nothing is watched, since the values come from an outer `cargo capy`; give --watch to that one",
        );
        return Ok(false);
    }
    Ok(true)
}

/// Ends as the program does, if that ends by itself.
pub(crate) fn run(
    project: &Project,
    named: Option<&EnvName>,
    mut prepare: impl FnMut(Unlocked) -> Result<Prepared>,
) -> Result<Infallible> {
    let cx = &project.cx;
    let grace = capy_client::seconds_in("CAPY_WATCH_GRACE", DEFAULT_GRACE)?;
    let mut watch = Watch::start(project, program::key_source(project, named)?)?;
    let mut prepare = |watch: &Watch| {
        let mut prepared = prepare(Unlocked::new(project, watch.env(), watch.values().clone()))?;
        prepared.additions.apply(&mut prepared.command);
        Ok(prepared)
    };
    let first = prepare(&watch)?;
    let mut supervisor = Supervisor::new().map_err(cannot_supervise)?;
    let mut program = Program::start(&mut supervisor, first)?;
    let mut next = Next::default();
    loop {
        std::thread::sleep(LOOK_EVERY);
        let status = supervisor.look(&mut program.child);
        if let Some(status) = status.map_err(cannot_supervise)? {
            return program.end_as_it_did(supervisor, status, grace);
        }
        match watch.look() {
            Ok(true) => next = Next::new(cx, prepare(&watch), &program.prepared.additions),
            Ok(false) => {}
            Err(ended) => {
                cx.status("Stopping", "the program, since its access has ended");
                program.stop(&mut supervisor, grace)?;
                return Err(ended);
            }
        }
        if let Some(prepared) = next.take_if_it_can_start(cx) {
            program = program.restart(cx, &mut supervisor, prepared, grace)?;
            // The earlier files stay until now, since a start that fails falls back on them.
            let given = program.prepared.additions.set.values();
            files::keep_only(given.map(|text| text.as_str()));
        }
    }
}

fn cannot_supervise(error: io::Error) -> Error {
    Error::failed(
        format!("cannot supervise the program: {error}"),
        "run it without --watch",
    )
}

fn warn_of_kept_values(cx: &Context, why: &Error) {
    cx.warn(format_args!(
        "the program keeps its present values: {}; {}",
        why.cause, why.help
    ));
}

/// The start that is due, if the values have changed.
#[derive(Default)]
struct Next {
    prepared: Option<Prepared>,
    has_warned: bool,
}

impl Next {
    fn new(cx: &Context, prepared: Result<Prepared>, present: &Additions) -> Self {
        match prepared {
            Ok(prepared) if changed_names(present, &prepared.additions).is_empty() => {
                Self::default()
            }
            Ok(prepared) => Self {
                prepared: Some(prepared),
                has_warned: false,
            },
            Err(unfit) => {
                warn_of_kept_values(cx, &unfit);
                Self::default()
            }
        }
    }

    /// A start that would fail stays due, since a program's file may be missing only while it is built.
    fn take_if_it_can_start(&mut self, cx: &Context) -> Option<Prepared> {
        let prepared = self.prepared.as_ref()?;
        let Err(error) = process::check_start(&prepared.command) else {
            return self.prepared.take();
        };
        if !self.has_warned {
            warn_of_kept_values(cx, &prepared.cannot_run(&error));
            self.has_warned = true;
        }
        None
    }
}

/// A program that has been started.
struct Program {
    prepared: Prepared,
    child: Child,
    masking: Option<Masking>,
}

impl Program {
    fn start(supervisor: &mut Supervisor, mut prepared: Prepared) -> Result<Self> {
        let mut masking = None;
        if let Some(secrets) = &prepared.masked {
            let made = Masking::of(&mut prepared.command, secrets);
            masking = Some(made.map_err(|error| prepared.cannot_run(&error))?);
        }
        let started = supervisor.start(&mut prepared.command);
        // The command holds the child's ends of the masked streams, which would never close while it does.
        prepared.command.stdout(Stdio::inherit());
        prepared.command.stderr(Stdio::inherit());
        let child = started.map_err(|error| prepared.cannot_run(&error))?;
        Ok(Self {
            prepared,
            child,
            masking,
        })
    }

    /// If `next` fails to start in a way that could not be foreseen, the program starts as it did before.
    fn restart(
        mut self,
        cx: &Context,
        supervisor: &mut Supervisor,
        next: Prepared,
        grace: Duration,
    ) -> Result<Self> {
        let changed = changed_names(&self.prepared.additions, &next.additions);
        cx.status("Restarting", format_args!("for {changed}"));
        if let Some(status) = self.stop(supervisor, grace)? {
            process::end_like(status);
        }
        let failure = match Self::start(supervisor, next) {
            Ok(program) => return Ok(program),
            Err(failure) => failure,
        };
        let Ok(program) = Self::start(supervisor, self.prepared) else {
            return Err(failure);
        };
        warn_of_kept_values(cx, &failure);
        Ok(program)
    }

    /// Gives a status to end with, if somebody asked for that meanwhile.
    fn stop(&mut self, supervisor: &mut Supervisor, grace: Duration) -> Result<Option<ExitStatus>> {
        let interrupted = supervisor.stop(&mut self.child, grace);
        if let Some(masking) = self.masking.take() {
            masking.leave();
        }
        interrupted.map_err(cannot_supervise)
    }

    fn end_as_it_did(
        mut self,
        mut supervisor: Supervisor,
        status: ExitStatus,
        grace: Duration,
    ) -> Result<Infallible> {
        if supervisor.is_end_of_all() {
            let stopped = supervisor.stop_leftovers(&mut self.child, grace);
            stopped.map_err(cannot_supervise)?;
        }
        let Some(masking) = self.masking else {
            process::end_like(status);
        };
        // A daemon may keep the output open, and Ctrl-C must then end the wait for it.
        supervisor.retire();
        match masking.finish(Ok(status)) {
            Ok(status) => process::end_like(status),
            Err(error) => Err(self.prepared.cannot_run(&error)),
        }
    }
}

fn changed_names(old: &Additions, new: &Additions) -> String {
    let differing = new
        .set
        .keys()
        .filter(|name| old.set.get(*name) != new.set.get(*name));
    let gone = old.set.keys().filter(|name| !new.set.contains_key(*name));
    let changed = differing.chain(gone);
    // These two describe values that the program may not have.
    let describing = [Receipt::VARIABLE, FILES_VARIABLE];
    text::list(changed.filter(|name| !describing.contains(&name.as_str())))
}
