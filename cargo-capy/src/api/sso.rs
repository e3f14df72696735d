//! The routes of single sign-on. The server talks to the provider, so this side needs no OIDC.

use std::time::{Duration, Instant};

use capy_core::Email;
use capy_core::wire::{
    Reason, Session, SsoBrowserStarted, SsoDone, SsoFinish, SsoPrompt, SsoReturned, SsoStarted,
};
use http::Method;
use zeroize::Zeroizing;

use super::connection::{Connection, Payload};
use super::redirect::Listener;
use crate::error::{Error, ErrorKind, Result};

const MAX_WAIT_SECONDS: u64 = 30 * 60;
const BROWSER_WAIT: Duration = Duration::from_secs(15 * 60);
const MAX_INTERVAL_SECONDS: u64 = 60;
/// How many polls in a row may fail to reach the server.
const MAX_OUTAGES: u8 = 3;
/// What RFC 8628 adds to the interval at each `slow_down`.
const SLOW_DOWN: Duration = Duration::from_secs(5);

impl Connection {
    /// Has `show` tell the person what to do, waits until they have, and saves the session.
    pub(crate) fn log_in_by_sso(
        &self,
        expected: Option<&Email>,
        show: impl FnOnce(&SsoPrompt),
    ) -> Result<Session> {
        let answer = self.exchange(Method::POST, "/sso", &Payload::None, None)?;
        let SsoStarted { prompt, ticket } = self.parse(&self.accepted(answer)?)?;
        show(&prompt);
        let done = self.wait_for_confirmation(&prompt, &SsoFinish { ticket })?;
        self.log_in_as_vouched(expected, done)
    }

    /// Has `open` show the provider's page in a browser on this machine, waits for that to come
    /// back, and saves the session. Gives `None` if the server has no such login, or `open` fails.
    pub(crate) fn log_in_by_browser(
        &self,
        expected: Option<&Email>,
        open: impl FnOnce(&str) -> bool,
    ) -> Result<Option<Session>> {
        let started = match self.exchange(Method::POST, "/sso/browser", &Payload::None, None)? {
            Err(refusal) if matches!(refusal.error, Reason::NoSso | Reason::NotFound) => {
                return Ok(None);
            }
            answer => self.accepted(answer)?,
        };
        let SsoBrowserStarted { redirect, ticket } = self.parse(&started)?;
        let page = redirect.url.parse().map_err(|_| self.malformed())?;
        let wanted = String::from(redirect.redirect_uri.clone());
        let listener = Listener::bind(redirect.redirect_uri).map_err(|error| {
            Error::failed(
                format!("cannot wait for the browser at {wanted}: {error}"),
                "end the program that listens there, or pass --no-browser",
            )
        })?;
        if !open(&listener.link(page)) {
            return Ok(None);
        }

        let port = listener.port;
        let redirect = listener.wait(BROWSER_WAIT).ok_or_else(too_late)?;
        let session = match redirect.answer.clone() {
            Ok(code) => self.trade_code(expected, &SsoReturned { ticket, code, port }),
            Err(reason) => Err(Error::denied(
                format!("the login was refused at the provider ({reason})"),
                "check your account there, and log in again",
            )),
        };
        redirect.tell(match session {
            Ok(_) => "You are logged in to Capy. You can close this page.",
            Err(_) => "The login failed. Your terminal says why.",
        });
        session.map(Some)
    }

    fn trade_code(&self, expected: Option<&Email>, returned: &SsoReturned) -> Result<Session> {
        let returned = Payload::json(returned);
        let answer = self.exchange(Method::POST, "/sso/browser/code", &returned, None)?;
        let body = Zeroizing::new(self.accepted(answer)?);
        self.log_in_as_vouched(expected, self.parse(&body)?)
    }

    fn log_in_as_vouched(&self, expected: Option<&Email>, done: SsoDone) -> Result<Session> {
        let SsoDone { email, code } = done;
        if let Some(expected) = expected
            && *expected != email
        {
            return Err(Error::denied(
                format!("the provider knows you as {email}, and not as {expected}"),
                "switch accounts there, or leave out --email",
            ));
        }
        self.log_in(&email, code)
    }

    /// Polls the server until the person has confirmed the login at the provider.
    fn wait_for_confirmation(&self, prompt: &SsoPrompt, finish: &SsoFinish) -> Result<SsoDone> {
        let deadline =
            Instant::now() + Duration::from_secs(prompt.expires_in.min(MAX_WAIT_SECONDS));
        let mut interval = Duration::from_secs(prompt.interval.clamp(1, MAX_INTERVAL_SECONDS));
        let finish = Payload::json(finish);
        let mut outages = 0;
        while Instant::now() < deadline {
            std::thread::sleep(interval);
            let answer = match self.exchange(Method::POST, "/sso/code", &finish, None) {
                // A short outage must not undo a login that the person is in the middle of.
                Err(error) if error.kind == ErrorKind::Unreachable && outages < MAX_OUTAGES => {
                    outages += 1;
                    continue;
                }
                answer => answer?,
            };
            outages = 0;
            match answer {
                Ok(body) => return self.parse(&Zeroizing::new(body)),
                Err(refusal) if refusal.error == Reason::SsoPending => {}
                Err(refusal) if refusal.error == Reason::SsoSlowDown => interval += SLOW_DOWN,
                Err(refusal) => return Err(self.refused(&refusal)),
            }
        }
        Err(too_late())
    }
}

fn too_late() -> Error {
    Error::denied("the login was not confirmed in time", "log in again")
}
