//! Gets a session: asks for the address, has the code mailed, and reads it.

use std::io::IsTerminal;

use capy_core::Email;
use capy_core::wire::{Credential, Reason, Session, SsoPrompt};

use crate::api::{Client, Connection};
use crate::error::{Error, Result};
use crate::home::Home;
use crate::server_url::ServerUrl;
use crate::sys;
use crate::ui::options::Credentials;
use crate::ui::{browser, prompt, shell};

const MAX_CODE_BYTES: usize = 1 << 10;

/// Logs in through the identity provider, or else with a one-time code.
pub(crate) fn log_in(home: &Home, address: &ServerUrl, given: &Credentials) -> Result<()> {
    let connection = Connection::open(home, address)?;
    let sso_is_default = given.email.is_none() && given.code.is_none() && prompt::is_possible();
    if given.sso || sso_is_default {
        match log_in_by_provider(&connection, given) {
            Ok(session) => {
                shell::status(
                    "Logged in",
                    format_args!("to {address} as {}", session.email),
                );
                return Ok(());
            }
            // The user did not ask for single sign-on, so a code will do in its place.
            Err(failure) if !given.sso && offers_no_sso(&failure) => {}
            Err(failure) => return Err(failure),
        }
    }
    let email = match &given.email {
        Some(email) => email.clone(),
        None => ask_email(home, address)?,
    };
    let code = match &given.code {
        Some(code) => code.clone(),
        None => ask_code(&connection, &email)?,
    };
    connection.log_in(&email, Credential::new(code))?;
    shell::status("Logged in", format_args!("to {address} as {email}"));
    Ok(())
}

/// Uses this machine's browser where the server allows that, and otherwise the device flow.
fn log_in_by_provider(connection: &Connection, given: &Credentials) -> Result<Session> {
    let expected = given.email.as_ref();
    if !given.no_browser
        && sys::has_desktop()
        && let Some(session) = connection.log_in_by_browser(expected, open_provider)?
    {
        return Ok(session);
    }
    connection.log_in_by_sso(expected, show_sso_prompt)
}

fn open_provider(url: &str) -> bool {
    let is_open = browser::open(url);
    if is_open {
        prompt::tell(&format!(
            "Log in with your browser. If it did not open, use this link on this machine: {url}"
        ));
    }
    is_open
}

fn show_sso_prompt(sso: &SsoPrompt) {
    prompt::tell(&format!(
        "To log in, open {} and confirm the code {}",
        sso.url, sso.user_code
    ));
}

/// Whether the server has no identity provider, or is from before single sign-on.
fn offers_no_sso(failure: &Error) -> bool {
    matches!(failure.reason, Some(Reason::NoSso | Reason::NotFound))
}

/// A client for a machine that is about to become a device. It logs in if there is no fitting session.
pub(crate) fn connect(home: &Home, address: &ServerUrl, given: &Credentials) -> Result<Client> {
    home.device_secrets_or_create()?;
    if *address == ServerUrl::Local {
        return Client::connect(home, address);
    }
    let has_fitting_session = match (home.session(address)?, &given.email) {
        (Some(session), Some(email)) => session.email == *email,
        (Some(_), None) => true,
        (None, _) => false,
    };
    if has_fitting_session
        && given.code.is_none()
        && !given.sso
        && let Some(client) = resume_session(home, address)?
    {
        return Ok(client);
    }
    match log_in(home, address, given) {
        Ok(()) => Client::connect(home, address),
        // A run that was cut short has spent the code, and saved the session that it gave.
        Err(spent) if spent.reason == Some(Reason::BadCode) && has_fitting_session => {
            let client = resume_session(home, address)?.ok_or(spent)?;
            shell::note(format_args!(
                "the login code is wrong or used, so this goes on with the session of {}",
                client.session().email
            ));
            Ok(client)
        }
        Err(failure) => Err(failure),
    }
}

/// A client with the saved session, unless the server has ended that.
fn resume_session(home: &Home, address: &ServerUrl) -> Result<Option<Client>> {
    let client = Client::connect(home, address)?;
    match client.account() {
        Ok(_) => Ok(Some(client)),
        Err(failure) if failure.reason == Some(Reason::NoSession) => Ok(None),
        Err(failure) => Err(failure),
    }
}

fn ask_email(home: &Home, address: &ServerUrl) -> Result<Email> {
    if let Ok(Some(session)) = home.session(address) {
        return Ok(session.email);
    }
    if !prompt::is_possible() {
        return Err(Error::needs_decision(
            format!("logging in to {address} takes an address"),
            "pass --email EMAIL, or --sso",
        ));
    }
    Ok(prompt::line(&format!("Your email address, to log in to {address}:"))?.parse()?)
}

fn ask_code(connection: &Connection, email: &Email) -> Result<String> {
    let source = match connection.request_code(email) {
        Ok(true) => format!("if this server knows {email}, it has mailed a login code there"),
        Ok(false) => format!(
            "the server's operator gets a login code with `capy-server login-code --data DIR {email}`"
        ),
        // The server's limit on mails must not stop someone who still has the code from an earlier one.
        Err(refused) if refused.reason == Some(Reason::TooMany) => {
            format!("{}; {}", refused.cause, refused.help)
        }
        Err(other) => return Err(other),
    };
    if std::io::stdin().is_terminal() {
        shell::note(&source);
    }
    let mut typed = prompt::secret("Login code (hidden):", MAX_CODE_BYTES)?;
    let code = std::mem::take(&mut *typed);
    if code.trim().is_empty() {
        return Err(Error::needs_decision(
            "logging in takes a one-time code",
            format!("{source}; run this again with --code CODE"),
        ));
    }
    Ok(code)
}
