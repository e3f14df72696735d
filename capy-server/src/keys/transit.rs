//! Seals the wrap keys with the Transit engine of OpenBao or Vault.

use axum::http::{HeaderValue, Request};
use base64::prelude::{BASE64_STANDARD, Engine};
use capy_client::Http;
use capy_core::wire::Credential;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::wrap_key_file::Sealer;

pub(crate) struct Transit {
    http: Http,
    key: String,
    token: HeaderValue,
}

#[derive(Deserialize)]
struct Answer {
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    #[serde(alias = "ciphertext")]
    plaintext: Credential,
}

impl Transit {
    /// `http` leads to the engine's mount, and `key` names the key there.
    pub(crate) fn new(http: Http, key: String, mut token: HeaderValue) -> Self {
        token.set_sensitive(true);
        Self { http, key, token }
    }

    fn ask(&self, verb: &str, field: &str, text: &str) -> Result<Credential, String> {
        let body = serde_json::to_vec(&std::collections::BTreeMap::from([(field, text)]));
        let body = Zeroizing::new(body.expect("a map of strings"));
        let request = Request::post(format!("{}/{verb}/{}", self.http.url(), self.key))
            .header("x-vault-token", self.token.clone())
            .header("content-type", "application/json")
            .body(&body[..])
            .map_err(|_| "its URL is malformed")?;
        let reply =
            self.http.send(&request).map_err(|error| format!("{}; {}", error.cause, error.help))?;
        let (status, body) = (reply.status(), Zeroizing::new(reply.into_body()));
        let help = match (serde_json::from_slice::<Answer>(&body), status.as_u16()) {
            (Ok(answer), 200) => return Ok(answer.data.plaintext),
            (_, 401 | 403) => "check that the token is alive, and that its policy allows this",
            (_, 400) => {
                "check that this is the key that sealed the file, and that its version was not trimmed"
            }
            (_, 503) => "unseal it",
            _ => "check that the URL ends in the engine's mount, such as /v1/transit",
        };
        Err(format!("it answered {status} to {verb}/{}; {help}", self.key))
    }
}

impl Sealer for Transit {
    fn seal(&self, text: &str) -> Result<String, String> {
        let sealed =
            self.ask("encrypt", "plaintext", &Zeroizing::new(BASE64_STANDARD.encode(text)))?;
        Ok(sealed.expose().to_owned())
    }

    fn unseal(&self, sealed: &str) -> Result<Zeroizing<String>, String> {
        let bytes =
            BASE64_STANDARD.decode(self.ask("decrypt", "ciphertext", sealed)?.expose()).ok();
        let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
        text.map(Zeroizing::new)
            .ok_or_else(|| "what it opened is not a wrap key; restore the file".into())
    }
}
