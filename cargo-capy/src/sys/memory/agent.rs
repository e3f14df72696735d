//! `cargo-capy __agent`: a process that keeps one home's secrets, and the calls that reach it.
//!
//! The first write starts it. It ends once it holds nothing, or its home is gone.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Memory;
use super::shelf::Shelf;
use crate::sys::channel::{self, Listener, Presence, Stream};
use crate::sys::clock::{Moment, Term};
use crate::sys::{Inherits, frames, os, process};

/// How long a call waits for the agent, and a new agent for its first secret.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often the agent checks whether it is still needed.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// How long a write waits for the agent that it has started, before it starts another.
const START_AGAIN_AFTER: Duration = Duration::from_millis(1250);
const PAUSE_BETWEEN_WRITES: Duration = Duration::from_millis(2);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(10);

/// A secret is no part of a request. It follows as a frame of its own, so that no parser copies it.
///
/// An agent may be of an earlier release than its caller, so the requests, the answers and the
/// address must stay as they are.
#[derive(Deserialize, Serialize)]
enum Request {
    Read { name: String },
    Write { name: String, lasts: Duration },
    List,
    Forget { names: Vec<String> },
}

pub(super) fn address(id: &str) -> io::Result<PathBuf> {
    channel::address_of(&format!("agent-{id}"))
}

pub(super) struct Agent {
    pub(super) home: PathBuf,
    pub(super) id: String,
}

impl Agent {
    /// Gives the answer, or `None` if no agent runs. The exchange has a thread and a time limit,
    /// since an agent that has been suspended must not hang its caller.
    fn call(&self, request: Request, secret: &[u8]) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        let address = address(&self.id)?;
        let secret = Zeroizing::new(secret.to_vec());
        let (sender, receiver) = mpsc::channel();
        std::thread::Builder::new()
            .spawn(move || sender.send(exchange(&address, &request, &secret)))?;
        receiver
            .recv_timeout(PATIENCE)
            .map_err(|_| io::ErrorKind::TimedOut)?
    }

    fn start(&self) -> io::Result<()> {
        process::detach(
            &["__agent".as_ref(), self.id.as_ref(), self.home.as_ref()],
            Inherits::Nothing,
        )
    }

    fn forget_once(&self, prefix: &str, is_meant: &dyn Fn(&str) -> bool) -> io::Result<()> {
        let Some(listed) = self.call(Request::List, b"")? else {
            return Ok(());
        };
        let mut names: Vec<String> = serde_json::from_slice(&listed)?;
        names.retain(|name| name.strip_prefix(prefix).is_some_and(is_meant));
        if !names.is_empty() {
            self.call(Request::Forget { names }, b"")?;
        }
        Ok(())
    }
}

fn exchange(
    address: &Path,
    request: &Request,
    secret: &[u8],
) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    let mut stream = match channel::connect(address) {
        Err(error) if is_absent(&error) => return Ok(None),
        other => other?,
    };
    frames::send_json(&mut stream, request)?;
    frames::send(&mut stream, secret)?;
    frames::receive(&mut stream).map(Some)
}

fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
    )
}

/// Whether the line broke in the middle of a call, as it does when the agent ends just then.
fn is_cut_off(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected, UnexpectedEof};
    matches!(
        error.kind(),
        BrokenPipe | ConnectionReset | NotConnected | UnexpectedEof
    )
}

impl Memory for Agent {
    fn read(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        self.call(Request::Read { name: name.into() }, b"")
            .ok()?
            .filter(|bytes| !bytes.is_empty())
    }

    fn write(&self, name: &str, bytes: &[u8], lasts: Duration) -> io::Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut next_start = Instant::now();
        while Instant::now() < deadline {
            let request = Request::Write {
                name: name.into(),
                lasts,
            };
            match self.call(request, bytes) {
                Ok(Some(had_room)) if *had_room == b"true" => return Ok(()),
                Ok(Some(_)) => return Err(io::ErrorKind::OutOfMemory.into()),
                Err(error) if !is_cut_off(&error) => return Err(error),
                // No agent runs, or it has just ended.
                Ok(None) | Err(_) => {}
            }
            // One start may not be enough, since a new agent gives way to one that is about to end.
            if Instant::now() >= next_start {
                self.start()?;
                next_start = Instant::now() + START_AGAIN_AFTER;
            } else {
                std::thread::sleep(PAUSE_BETWEEN_WRITES);
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    fn forget(&self, prefix: &str, is_meant: &dyn Fn(&str) -> bool) -> io::Result<()> {
        match self.forget_once(prefix, is_meant) {
            Err(error) if is_cut_off(&error) => self.forget_once(prefix, is_meant),
            outcome => outcome,
        }
    }
}

/// What the agent's threads share.
struct State {
    shelf: Mutex<Shelf>,
    presence: Presence,
}

impl State {
    /// Locks the shelf, and wipes what has run out.
    fn shelf(&self) -> MutexGuard<'_, Shelf> {
        let mut shelf = self.shelf.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Moment::now();
        shelf.remove(|_, term| term.age(now).is_none());
        shelf
    }

    /// Wipes everything and exits. It keeps the shelf locked, so that no caller is told in the last
    /// moment that its secret is kept.
    fn end(&self, mut shelf: MutexGuard<'_, Shelf>) -> ! {
        shelf.remove(|_, _| true);
        self.presence.end();
        std::process::exit(0)
    }

    fn answer(&self, stream: &mut Stream) -> io::Result<()> {
        let request = frames::receive_json(stream)?;
        let secret = frames::receive(stream)?;
        let mut shelf = self.shelf();
        match request {
            Request::Read { name } => frames::send(stream, shelf.get(&name).unwrap_or_default()),
            Request::Write { name, lasts } => {
                let term = Term {
                    start: Moment::now(),
                    lasts,
                };
                let had_room = shelf.put(name, &secret, term);
                frames::send_json(stream, &had_room)
            }
            Request::List => frames::send_json(stream, &shelf.names()),
            Request::Forget { names } => {
                shelf.remove(|name, _| names.iter().any(|meant| meant == name));
                let sent = frames::send(stream, b"");
                // An empty agent ends at once, since Windows cannot upgrade a program while it runs.
                if shelf.names().is_empty() {
                    self.end(shelf)
                } else {
                    sent
                }
            }
        }
    }
}

/// Returns only if it cannot start, as when this home has an agent already.
pub(crate) fn serve(id: &str, home: &Path) -> io::Result<std::convert::Infallible> {
    let mut shelf = Shelf::new();
    let address = address(id)?;
    // If its memory could reach the disk, the agent keeps nothing. It still answers, so that no
    // caller waits for it in vain.
    if os::keep_off_disk(&mut shelf.memory).is_err() {
        *shelf.memory = Box::default();
    }
    let listener = Listener::bind(&address)?;
    let state = Arc::new(State {
        shelf: shelf.into(),
        presence: Presence::at(&address)?,
    });
    let served = state.clone();
    std::thread::spawn(move || answer_calls(listener, &served));
    std::thread::sleep(PATIENCE);
    loop {
        let shelf = state.shelf();
        if shelf.names().is_empty() || !home.exists() || state.presence.is_lost() {
            state.end(shelf);
        }
        drop(shelf);
        std::thread::sleep(LOOK_EVERY);
    }
}

/// Answers each call on a thread of its own, for as long as the process lives.
fn answer_calls(mut listener: Listener, state: &Arc<State>) {
    loop {
        let Ok(mut stream) = listener.accept() else {
            std::thread::sleep(PAUSE_AFTER_FAILED_ACCEPT);
            continue;
        };
        let state = state.clone();
        let _ = std::thread::Builder::new().spawn(move || state.answer(&mut stream));
    }
}
