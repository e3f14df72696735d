//! Waits on loopback for the browser that an identity provider sends back (RFC 8252).

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use capy_core::RecordId;
use capy_core::wire::{Credential, LoopbackUri};
use url::{Url, form_urlencoded};
use zeroize::Zeroizing;

const ACCEPT_EVERY: Duration = Duration::from_millis(20);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// A browser sends the cookies of every other program on localhost too.
const MAX_REQUEST_BYTES: u64 = 256 << 10;
const MAX_REASON_CHARS: usize = 300;

pub(super) struct Listener {
    sockets: Vec<TcpListener>,
    pub(super) port: u16,
    uri: LoopbackUri,
    /// Tells this login's redirect from a request that any web page can send to loopback.
    state: RecordId,
}

/// The provider's answer, and the browser that waits to be told what came of it.
pub(super) struct Redirect {
    /// The provider's code, or its reason for giving none.
    pub(super) answer: Result<Credential, String>,
    browser: TcpStream,
}

impl Listener {
    pub(super) fn bind(uri: LoopbackUri) -> io::Result<Self> {
        let mut port = uri.port().unwrap_or(0);
        let mut sockets = Vec::new();
        for &address in uri.addresses() {
            let socket = match TcpListener::bind((address, port)) {
                Ok(socket) => socket,
                // `localhost` works without IPv6, but not while another program listens there.
                Err(error) if !sockets.is_empty() && error.kind() != ErrorKind::AddrInUse => {
                    continue;
                }
                Err(error) => return Err(error),
            };
            socket.set_nonblocking(true)?;
            port = socket.local_addr()?.port();
            sockets.push(socket);
        }
        Ok(Self {
            sockets,
            port,
            uri,
            state: RecordId::random(),
        })
    }

    /// The provider's `page`, with what brings the browser back here.
    pub(super) fn link(&self, mut page: Url) -> String {
        page.query_pairs_mut()
            .append_pair("redirect_uri", &self.uri.at_port(self.port))
            .append_pair("state", self.state.as_str());
        page.into()
    }

    /// Gives `None` if no browser has come back in time. The port is closed either way.
    pub(super) fn wait(self, longest: Duration) -> Option<Redirect> {
        let deadline = Instant::now() + longest;
        let (sender, redirects) = mpsc::channel();
        while Instant::now() < deadline {
            for socket in &self.sockets {
                let Ok((browser, _)) = socket.accept() else {
                    continue;
                };
                let sender = sender.clone();
                let path = self.uri.path().to_owned();
                let state = self.state.clone();
                // Browsers open connections that they never use, so each is read on its own thread.
                thread::spawn(move || {
                    if let Some(redirect) = Redirect::read(browser, &path, &state) {
                        let _ = sender.send(redirect);
                    }
                });
            }
            if let Ok(redirect) = redirects.recv_timeout(ACCEPT_EVERY) {
                return Some(redirect);
            }
        }
        None
    }
}

impl Redirect {
    /// Turns away any request that is not this login's, which then goes on waiting.
    fn read(browser: TcpStream, path: &str, state: &RecordId) -> Option<Self> {
        let line = request_line(&browser).ok()?;
        let Some(answer) = answer_in(&line, path, state) else {
            reply(
                browser,
                "404 Not Found",
                "This is not the login that cargo capy waits for.",
            );
            return None;
        };
        Some(Self { answer, browser })
    }

    pub(super) fn tell(self, words: &'static str) {
        reply(self.browser, "200 OK", words);
    }
}

/// Also reads the headers, since closing a socket with unread bytes would discard the reply.
fn request_line(browser: &TcpStream) -> io::Result<Zeroizing<String>> {
    browser.set_nonblocking(false)?;
    browser.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    let mut request = BufReader::new(browser.take(MAX_REQUEST_BYTES));
    let mut line = Zeroizing::new(String::new());
    request.read_line(&mut line)?;
    for header in request.split(b'\n') {
        if header?.trim_ascii().is_empty() {
            break;
        }
    }
    Ok(line)
}

fn answer_in(line: &str, path: &str, state: &RecordId) -> Option<Result<Credential, String>> {
    let target = line.strip_prefix("GET ")?.split(' ').next()?;
    let query = target.strip_prefix(path)?.strip_prefix('?')?;
    let field = |name: &str| {
        let mut fields = form_urlencoded::parse(query.as_bytes());
        let (_, value) = fields.find(|(key, _)| key == name)?;
        Some(value.into_owned())
    };
    if field("state")? != state.as_str() {
        return None;
    }
    let Some(mut reason) = field("error") else {
        return Some(Ok(Credential::new(field("code")?)));
    };
    if let Some(description) = field("error_description") {
        reason = format!("{reason}: {description}");
    }
    Some(Err(reason.chars().take(MAX_REASON_CHARS).collect()))
}

/// The page repeats nothing from the request. A browser that has gone away is no failure.
fn reply(mut browser: TcpStream, status: &str, words: &'static str) {
    let reply = format!(
        "HTTP/1.1 {status}\r\n\
        Content-Type: text/plain; charset=utf-8\r\n\
        Content-Length: {}\r\n\
        Cache-Control: no-store\r\n\
        Connection: close\r\n\
        \r\n\
        {words}",
        words.len()
    );
    let _ = browser.write_all(reply.as_bytes());
}
