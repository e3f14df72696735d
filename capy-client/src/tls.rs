//! Which certificates are trusted, and what to do about one that is not.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use capy_core::text::{Encoding, read_file};
use rustls::CertificateError::{BadSignature, UnknownIssuer};
use rustls::Error::InvalidCertificate;
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};

use crate::{Fault, Result};

const CA_VARIABLE: &str = "CAPY_CA_FILE";

/// Which CAs may vouch for a server while `CAPY_CA_FILE` is set. Without it, the system's do.
#[derive(Clone, Copy)]
pub enum Trust {
    /// Only those in the file. This is for a server that guards keys, which a certificate from a
    /// public CA must not be enough to stand in for.
    Pinned,
    /// Those in the file and the system's. This is for somebody else's service, such as an identity
    /// provider, which may have either kind of certificate.
    AlsoSystem,
}

fn ca_file() -> Option<PathBuf> {
    let path = std::env::var_os(CA_VARIABLE).filter(|path| !path.is_empty())?;
    Some(path.into())
}

/// The settings to connect with.
pub(crate) struct Configs {
    pub(crate) first: TlsConfig,
    /// For a second connection, if no CA of the first signed the server's certificate.
    ///
    /// The two sets of roots are not merged, because ureq cannot add roots to the system's verifier,
    /// and Windows fetches most of its roots only when that verifier needs them.
    pub(crate) second: Option<TlsConfig>,
}

pub(crate) fn configs(trust: Trust) -> Result<Configs> {
    let system = config(RootCerts::PlatformVerifier);
    let Some(path) = ca_file() else {
        return Ok(Configs {
            first: system,
            second: None,
        });
    };
    let first = config(RootCerts::new_with_certs(&read_cas(&path)?));
    let second = match trust {
        Trust::Pinned => None,
        Trust::AlsoSystem => Some(system),
    };
    Ok(Configs { first, second })
}

fn config(roots: RootCerts) -> TlsConfig {
    // What is sent is tokens that expire and AES ciphertext, so a recording gains nothing from a
    // quantum computer. ring builds in a fraction of the alternative's time.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    TlsConfig::builder()
        .root_certs(roots)
        .unversioned_rustls_crypto_provider(provider)
        .build()
}

/// The certificates in `CAPY_CA_FILE` as DER, for a connection that is not HTTP. There are none if it is unset.
pub fn private_cas() -> Result<Vec<Vec<u8>>> {
    let Some(path) = ca_file() else {
        return Ok(Vec::new());
    };
    Ok(read_cas(&path)?
        .iter()
        .map(|ca| ca.der().to_vec())
        .collect())
}

fn read_cas(path: &Path) -> Result<Vec<Certificate<'static>>> {
    let pem =
        read_file(path, capy_core::MAX_FILE_BYTES).map_err(|error| error.in_file(CA_VARIABLE))?;
    let roots = pem.map(|pem| certificates_in(&pem)).unwrap_or_default();
    if roots.is_empty() {
        return Err(Fault::Usage.because(
            format!("{CA_VARIABLE} does not name a file with a certificate"),
            "give the path of the CA's PEM file, or unset it to use the system's roots",
        ));
    }
    Ok(roots)
}

/// The certificates in a PEM file, up to the first item that does not parse.
fn certificates_in(file: &[u8]) -> Vec<Certificate<'static>> {
    let decoded = Encoding::decode(file);
    let pem = match &decoded {
        // A byte-order mark would hide the first certificate.
        Ok((_, text)) => text.trim_start_matches('\u{feff}').as_bytes(),
        // A comment may be in any encoding, and the certificates beside it are still good.
        Err(_) => file,
    };
    let mut certificates = Vec::new();
    for item in parse_pem(pem).map_while(|item| item.ok()) {
        if let PemItem::Certificate(certificate) = item {
            certificates.push(certificate);
        }
    }
    certificates
}

/// Whether a handshake failed because no trusted CA signed the server's certificate. The request
/// has then not been sent.
pub(crate) fn is_unknown_issuer(error: &ureq::Error) -> bool {
    let ureq::Error::Io(error) = error else {
        return false;
    };
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    // The signature is bad if a trusted CA only has the same name as the one that signed.
    matches!(
        cause,
        Some(InvalidCertificate(UnknownIssuer | BadSignature))
    )
}

/// The advice for a connection that failed. It goes by the error's words, because the verifiers of
/// Windows and macOS report many faults only as text.
pub(crate) fn help_to_connect(error: &str, trust: Trust) -> &'static str {
    let says = |words: &[&str]| words.iter().any(|word| error.contains(word));
    if !says(&["certificate"]) {
        "check that it is running, and that this is its address"
    } else if says(&["CaUsedAsEndEntity"]) {
        "its certificate is marked as a CA's, which is the default of `openssl req -x509`; its operator makes another with `openssl req -x509 -newkey rsa:2048 -nodes -days 365 -keyout key.pem -out cert.pem -subj /CN=HOST -addext subjectAltName=DNS:HOST -addext basicConstraints=critical,CA:FALSE`"
    } else if says(&["not valid for name", "NotValidForName"]) {
        "use a host that the certificate lists as a subjectAltName; its CN does not count"
    } else if says(&["xpired", "not valid yet", "NotValidYet"]) {
        "check this machine's clock, and have the server's operator renew the certificate"
    } else if matches!(trust, Trust::AlsoSystem) {
        "check the URL's host, and that the system has its CA certificates; add a private CA to those, or to the PEM file that CAPY_CA_FILE names"
    } else if ca_file().is_some() {
        "no CA in CAPY_CA_FILE signed it, and the system's do not count for this server; add its CA to that file, and check that the server sends its intermediate certificates"
    } else {
        "check the URL's host; if a private CA signed the server's certificate, set CAPY_CA_FILE to that CA's PEM file"
    }
}
