//! A WebAuthn authenticator in software, with the part of a browser that talks to it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use serde_cbor_2::Value as Cbor;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

const USER_PRESENT: u8 = 0x01;
const USER_VERIFIED: u8 = 0x04;
const HAS_CREDENTIAL: u8 = 0x40;

#[derive(Clone)]
pub(crate) struct Passkey {
    pub(crate) email: String,
    /// Whether it says that it has checked its user, as with a PIN.
    pub(crate) verifies_user: bool,
    id: [u8; 16],
    pkcs8: Vec<u8>,
}

fn encoded(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn cbor_map<const N: usize>(entries: [(Cbor, Cbor); N]) -> Vec<u8> {
    serde_cbor_2::to_vec(&Cbor::Map(entries.into())).unwrap()
}

fn client_data(kind: &str, options: &Value, origin: &str) -> String {
    json!({"type": kind, "challenge": options["challenge"], "origin": origin}).to_string()
}

impl Passkey {
    pub(crate) fn new(email: &str) -> Self {
        let algorithm = &ECDSA_P256_SHA256_ASN1_SIGNING;
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(algorithm, &SystemRandom::new()).unwrap();
        Self {
            email: email.to_owned(),
            verifies_user: true,
            id: capy_core::random_bytes(),
            pkcs8: pkcs8.as_ref().to_vec(),
        }
    }

    /// The one that `benches/passkey.py` has left in `dir`.
    pub(crate) fn stored_in(dir: &std::path::Path, email: &str) -> Self {
        let read = |name| std::fs::read(dir.join(name)).unwrap();
        Self {
            id: read("passkey.id").try_into().unwrap(),
            pkcs8: read("passkey.pk8"),
            ..Self::new(email)
        }
    }

    /// What `navigator.credentials.create` gives on a page of `origin`.
    pub(super) fn create(&self, options: &Value, origin: &str) -> Value {
        let mut data = self.authenticator_data(&options["rp"]["id"], HAS_CREDENTIAL);
        let unknown_model = [0; 16];
        data.extend(unknown_model);
        data.extend((self.id.len() as u16).to_be_bytes());
        data.extend(self.id);
        data.extend(self.cose_key());

        let text = |text: &str| Cbor::Text(text.to_owned());
        let attestation = cbor_map([
            (text("fmt"), text("none")),
            (text("attStmt"), Cbor::Map([].into())),
            (text("authData"), Cbor::Bytes(data)),
        ]);
        self.credential(json!({
            "attestationObject": encoded(attestation),
            "clientDataJSON": encoded(client_data("webauthn.create", options, origin)),
        }))
    }

    /// What `navigator.credentials.get` gives on a page of `origin`.
    pub(super) fn get(&self, options: &Value, origin: &str) -> Value {
        let data = self.authenticator_data(&options["rpId"], 0);
        let client_data = client_data("webauthn.get", options, origin);
        let signed = [&data[..], &Sha256::digest(&client_data)].concat();
        let signature = self.key().sign(&SystemRandom::new(), &signed).unwrap();
        self.credential(json!({
            "authenticatorData": encoded(data),
            "clientDataJSON": encoded(client_data),
            "signature": encoded(signature),
        }))
    }

    fn key(&self) -> EcdsaKeyPair {
        let algorithm = &ECDSA_P256_SHA256_ASN1_SIGNING;
        EcdsaKeyPair::from_pkcs8(algorithm, &self.pkcs8, &SystemRandom::new()).unwrap()
    }

    /// The public key, as RFC 9053 writes one for ES256.
    fn cose_key(&self) -> Vec<u8> {
        let key = self.key();
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        cbor_map([
            (Cbor::Integer(1), Cbor::Integer(2)),
            (Cbor::Integer(3), Cbor::Integer(-7)),
            (Cbor::Integer(-1), Cbor::Integer(1)),
            (Cbor::Integer(-2), Cbor::Bytes(x.to_vec())),
            (Cbor::Integer(-3), Cbor::Bytes(y.to_vec())),
        ])
    }

    /// Its counter stays at zero, as that of a synced passkey does.
    fn authenticator_data(&self, host: &Value, further_flags: u8) -> Vec<u8> {
        let mut flags = USER_PRESENT | further_flags;
        if self.verifies_user {
            flags |= USER_VERIFIED;
        }
        let mut data = Sha256::digest(host.as_str().unwrap()).to_vec();
        data.push(flags);
        data.extend(0u32.to_be_bytes());
        data
    }

    fn credential(&self, response: Value) -> Value {
        let id = encoded(self.id);
        json!({"id": id, "rawId": id, "type": "public-key", "response": response, "extensions": {}})
    }
}
