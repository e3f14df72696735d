//! Seals the wrap keys with the Transit engine of OpenBao or Vault.

use std::time::Duration;

use axum::http::{HeaderValue, Request};
use base64::prelude::{BASE64_STANDARD, Engine};
use capy_client::Http;
use capy_core::wire::Credential;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::options::StorageOpts;
use super::{Outcome, secret};
use crate::wrap_key_file::Sealer;

pub(super) struct Transit {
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
    pub(super) fn of(storage: &StorageOpts) -> Outcome<Option<Self>> {
        let (Some(url), Some(key)) = (&storage.transit_url, &storage.transit_key) else {
            return Ok(None);
        };
        if key.is_empty()
            || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        {
            return Err("the Transit key's name must be letters, digits, `.`, `_` or `-`".into());
        }
        let token = secret(
            storage.transit_token_file.as_deref(),
            &["CAPY_TRANSIT_TOKEN", "BAO_TOKEN", "VAULT_TOKEN"],
        )?;
        let token = token.and_then(|token| HeaderValue::from_str(&token).ok());
        let mut token = token
            .ok_or("Transit takes a token; set CAPY_TRANSIT_TOKEN, or pass --transit-token-file")?;
        token.set_sensitive(true);
        let http = Http::new(url.trim_end_matches('/'), Duration::from_secs(15));
        let http =
            http.map_err(|error| format!("--transit-url: {}; {}", error.cause, error.help))?;
        Ok(Some(Self { http, key: key.clone(), token }))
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
