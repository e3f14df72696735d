//! `exec --redact`: runs a program with its output passed through a [`Masker`].

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::process::{Command, ExitStatus};

use zeroize::Zeroizing;

use crate::leaks::{Masker, Needles};
use crate::sys::{process, terminal};

/// A shorter value would mask ordinary words and numbers.
pub(crate) const SHORTEST: usize = 6;

/// Gives the program's status, once it has ended and its output is closed.
pub(crate) fn run(mut command: Command, needles: &Needles<String>) -> io::Result<ExitStatus> {
    let (stdout, stderr) = (terminal::duplicate(io::stdout())?, terminal::duplicate(io::stderr())?);
    let (out, out_end) = channel(&stdout)?;
    let mut streams = vec![(out, stdout)];
    // Two channels to one place would shuffle the lines. But stderr is never a terminal of ours, since
    // a pager would wait for its keys there.
    if !out_end.is_terminal()
        && same_file::Handle::stdout().ok() == same_file::Handle::stderr().ok()
    {
        command.stderr(out_end.try_clone()?);
    } else {
        let (err, err_end) = pipe()?;
        command.stderr(err_end);
        streams.push((err, stderr));
    }
    command.stdout(out_end);
    let (status, lost) = std::thread::scope(|scope| {
        let pumps: Vec<_> =
            streams.into_iter().map(|(from, to)| scope.spawn(|| pump(from, to, needles))).collect();
        let status = process::in_place_of_child(command);
        (
            status,
            pumps
                .into_iter()
                .filter_map(|pump| pump.join().ok()?.err())
                .find(|error| error.kind() != io::ErrorKind::BrokenPipe),
        )
    });
    // The program cannot have noticed that its output was lost.
    match (status?, lost) {
        (status, Some(error)) if status.success() => Err(error),
        (status, _) => Ok(status),
    }
}

/// The reading end and the program's end. Before a terminal it is another terminal, so that the
/// program keeps its colours and does not buffer its prompts.
fn channel(to: &File) -> io::Result<(File, File)> {
    match to.is_terminal().then(|| terminal::terminal_like(to).ok()).flatten() {
        Some(ends) => Ok(ends),
        None => pipe(),
    }
}

fn pipe() -> io::Result<(File, File)> {
    io::pipe().and_then(|(reader, writer)| {
        Ok((terminal::duplicate(reader)?, terminal::duplicate(writer)?))
    })
}

/// Ending drops `from`, so that a program whose reader has gone gets its SIGPIPE.
fn pump(mut from: File, mut to: File, needles: &Needles<String>) -> io::Result<()> {
    let (mut masker, mut buffer, mut out) =
        (Masker::new(needles), Zeroizing::new(vec![0; 64 << 10]), Vec::new());
    loop {
        let mut is_last = false;
        if masker.holds_a_little() && terminal::pauses(&from) {
            masker.release(&mut out);
        } else {
            let read = match from.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                // A terminal ends with an error, where a pipe ends with nothing.
                read => read.unwrap_or(0),
            };
            is_last = read == 0;
            masker.push(&buffer[..read], is_last, &mut out);
        }
        to.write_all(&out)?;
        out.clear();
        if is_last {
            return Ok(());
        }
    }
}
