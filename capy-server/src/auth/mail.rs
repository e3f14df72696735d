//! Sends login codes over SMTP.

use std::error::Error;
use std::time::Duration;

use capy_core::wire::Credential;
use capy_core::{Email, RecordId};
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use url::Url;

use crate::outside;

type Transport = AsyncSmtpTransport<Tokio1Executor>;

/// How long one mail may take as a whole. The transport's own timeout covers only the connecting.
const TIMEOUT: Duration = Duration::from_secs(20);

const EXCHANGE_HELP: &str = "send through a connector with smtp://YOUR_MX_HOST:25?tls=required, or through Azure Communication Services; see \"Exchange Online\" in docs/server.md";

/// Gives a function that mails a login code in the background.
pub(crate) fn mailer(
    url: &str,
    from: Mailbox,
) -> Result<impl Fn(Email, Credential) + use<>, String> {
    let transport = transport(url, &from)?;
    Ok(move |to: Email, code: Credential| {
        tokio::spawn(send_or_log(transport.clone(), from.clone(), to, code));
    })
}

/// The errors never repeat `url`, which may hold a password.
fn transport(url: &str, from: &Mailbox) -> Result<Transport, String> {
    let malformed = "the SMTP URL is malformed; give smtps://USER:PASSWORD@HOST or smtp://HOST:587?tls=required";
    let parsed = Url::parse(url).map_err(|_| malformed)?;
    let tls = parsed
        .query_pairs()
        .find(|(name, _)| name == "tls")
        .map(|(_, mode)| mode);
    let requires_tls = parsed.scheme() == "smtps" || tls.as_deref() == Some("required");
    let is_loopback = parsed.host_str().is_some_and(capy_client::is_loopback);
    if !requires_tls && !is_loopback {
        return Err(
            "SMTP without TLS is for loopback only; use smtps://, or add ?tls=required".into(),
        );
    }

    let mut builder = Transport::from_url(url).map_err(|_| malformed)?;
    let host = parsed.host_str().ok_or(malformed)?;
    if parsed.scheme() == "smtps" {
        builder = builder.tls(Tls::Wrapper(tls_parameters(host)?));
    } else if requires_tls {
        builder = builder.tls(Tls::Required(tls_parameters(host)?));
    } else if tls.is_some() {
        builder = builder.tls(Tls::Opportunistic(tls_parameters(host)?));
    }
    // By default the greeting names the loopback address, which relays refuse. So it names the
    // sender's domain, unless the URL's path gives a name.
    let path_gives_name = parsed.path().len() > "/".len();
    if !path_gives_name {
        builder = builder.hello_name(ClientId::Domain(domain_of(from)));
    }
    Ok(builder.build())
}

/// Trusts the CAs in `CAPY_CA_FILE` besides the system's.
fn tls_parameters(host: &str) -> Result<TlsParameters, String> {
    let unusable = |error| format!("TLS for mail cannot be set up: {error}; check CAPY_CA_FILE");
    let mut parameters = TlsParameters::builder(host.into());
    for ca in capy_client::private_cas().map_err(outside::explain)? {
        parameters = parameters.add_root_certificate(Certificate::from_der(ca).map_err(unusable)?);
    }
    parameters.build().map_err(unusable)
}

async fn send_or_log(transport: Transport, from: Mailbox, to: Email, code: Credential) {
    let cause = match tokio::time::timeout(TIMEOUT, send(&transport, from, &to, &code)).await {
        Ok(Ok(())) => return,
        Ok(Err(cause)) => cause,
        Err(_) => "the mail server did not answer in time".to_owned(),
    };
    tracing::error!(cause, "a login code could not be mailed");
}

/// The sender's domain, in ASCII.
fn domain_of(from: &Mailbox) -> String {
    let domain = from.email.domain();
    url::Host::parse(domain).map_or_else(|_| domain.to_owned(), |host| host.to_string())
}

async fn send(
    transport: &Transport,
    from: Mailbox,
    to: &Email,
    code: &Credential,
) -> Result<(), String> {
    let body = format!(
        "Your Capy login code is\n\n    {}\n\nIt works once, for 15 minutes. Type it only into `cargo capy`.\nIf you did not ask for it, ignore this mail.\n",
        code.expose()
    );
    let to = to
        .as_str()
        .parse()
        .map_err(|_| "the address cannot be mailed")?;
    let message_id = format!("<{}@{}>", RecordId::random(), domain_of(&from));
    let message = Message::builder()
        .message_id(Some(message_id))
        .from(from)
        .to(to)
        .subject("Your Capy login code")
        .header(ContentType::TEXT_PLAIN)
        .body(body)
        .map_err(|error| error.to_string())?;
    transport.send(message).await.map_err(explain)?;
    Ok(())
}

/// A mail server's own words could quote the code, so only its status is kept.
fn explain(error: lettre::transport::smtp::Error) -> String {
    let words = error.source().map(ToString::to_string).unwrap_or_default();
    let Some(status) = error.status() else {
        // lettre has no kind of error for this, so only its words tell.
        if error.is_client() && words.contains("authentication mechanism") {
            return format!(
                "the mail server offers neither PLAIN nor LOGIN, so it takes no password; leave the user and the password out of --smtp-url if it needs none; for Exchange Online, {EXCHANGE_HELP}"
            );
        }
        return error.to_string();
    };
    let status = status.to_string();
    let enhanced = enhanced_status(&words);
    let mut cause = format!("the mail server answered {status}");
    if let Some(enhanced) = enhanced {
        cause = format!("{cause} {enhanced}");
    }
    match (status.as_str(), enhanced) {
        (_, Some("5.7.30")) => {
            format!("{cause}: Exchange Online no longer takes a password for mail; {EXCHANGE_HELP}")
        }
        (_, Some("5.7.139")) => format!(
            "{cause}: Exchange Online has passwords for mail turned off, or this one is wrong; it is ending them, so {EXCHANGE_HELP}"
        ),
        (_, Some("5.7.57")) => format!(
            "{cause}: this host of Exchange Online takes no mail without a login; {EXCHANGE_HELP}"
        ),
        (_, Some("5.7.64")) => format!(
            "{cause}: no connector in Exchange Online matches this server; check that one lists its public IP address, and that --mail-from is in an accepted domain"
        ),
        ("535", _) => format!(
            "{cause}; check the user and the password in --smtp-url, which must be percent-encoded"
        ),
        _ => cause,
    }
}

/// The status of RFC 3463 that starts a reply's words, such as `5.7.30`. It is too short to hold a secret.
fn enhanced_status(words: &str) -> Option<&str> {
    let first = words.split_whitespace().next()?;
    let is_number = |part: &str| {
        (1..=3).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    let is_status = first.split('.').count() == 3 && first.split('.').all(is_number);
    is_status.then_some(first)
}
