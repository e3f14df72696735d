//! The `capy-server` program.

mod mail;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use capy_core::Email;
use capy_server::{AddressPattern, Service};
use clap::{Args, Parser};
use tokio::net::TcpListener;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// The sync server of Capy for Cargo. It cannot read what it stores.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve HTTP
    Serve(ServeOpts),
    /// Print a code that logs one address in, once, within 15 minutes
    LoginCode {
        /// The folder that `serve` uses
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// The address to log in
        email: Email,
    },
}

#[derive(Args)]
struct ServeOpts {
    /// The folder for the database and the wrap key; made if it is missing
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where to listen; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8420")]
    listen: String,
    /// Who may create an org: addresses, @domains or * [default: anyone with a session]
    #[arg(long, value_name = "PATTERNS", value_delimiter = ',', env = "CAPY_ORG_CREATORS")]
    org_creators: Vec<AddressPattern>,
    /// The mail server for login codes. Give one with a password through the variable
    #[arg(
        long,
        value_name = "URL",
        env = "CAPY_SMTP_URL",
        hide_env_values = true,
        requires = "mail_from"
    )]
    smtp_url: Option<String>,
    /// The sender of those mails
    #[arg(long, value_name = "ADDRESS", env = "CAPY_MAIL_FROM", requires = "smtp_url")]
    mail_from: Option<lettre::message::Mailbox>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(opts) => serve(opts).await,
        Command::LoginCode { data, email } => login_code(data, &email).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn serve(
    ServeOpts { data, listen, org_creators, smtp_url, mail_from }: ServeOpts,
) -> Outcome {
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).init();
    let listener = TcpListener::bind(&listen).await.map_err(|error| {
        format!("cannot listen on {listen}: {error}; pass another HOST:PORT with --listen")
    })?;
    let mut service = Service::open(&data).await?.with_org_creators(org_creators);
    if let Some((url, from)) = smtp_url.zip(mail_from) {
        service = service.with_mailer(mail::mailer(&url, from)?);
    }
    let stop = stop_signal()?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
    axum::serve(listener, service.router()).with_graceful_shutdown(stop).await?;
    service.close().await;
    Ok(())
}

async fn login_code(data: PathBuf, email: &Email) -> Outcome {
    let service = Service::open_existing(&data).await?;
    let code = service.login_code(email).await?;
    service.close().await;
    Ok(writeln!(io::stdout(), "{}", code.expose())?)
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
