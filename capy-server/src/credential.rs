//! Session tokens and login codes. The database gets only their hashes.

use capy_core::wire::Credential;
use capy_core::{Email, SecretKey, random_bytes};
use sha2::{Digest, Sha256};

/// Crockford's base32, which has no letters that look alike.
const CODE_ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// What the database knows a credential by. Both kinds are random enough for a fast hash.
pub(crate) struct CredentialHash(String);

impl CredentialHash {
    pub(crate) fn of_token(token: &str) -> Self {
        Self(hex::encode(Sha256::new_with_prefix("capy:session:").chain_update(token).finalize()))
    }

    /// Hashes a code as people type it: in any case, with or without hyphens, O for 0 and I or L for 1.
    pub(crate) fn of_login_code(email: &Email, code: &Credential) -> Self {
        let mut hash = Sha256::new_with_prefix(format!("capy:login:{email}:"));
        for byte in code.expose().bytes().filter(u8::is_ascii_alphanumeric) {
            hash.update([match byte.to_ascii_uppercase() {
                b'O' => b'0',
                b'I' | b'L' => b'1',
                other => other,
            }]);
        }
        Self(hex::encode(hash.finalize()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A token of 256 random bits. Its prefix lets secret scanners find one that leaked.
pub(crate) fn new_session_token() -> (Credential, CredentialHash) {
    let token = Credential::new(["capy_session_", &SecretKey::random().expose_hex()].concat());
    let hash = CredentialHash::of_token(token.expose());
    (token, hash)
}

/// A code of 80 random bits, in four groups of four.
pub(crate) fn new_login_code(email: &Email) -> (Credential, CredentialHash) {
    let mut code = String::with_capacity(19);
    for (index, byte) in random_bytes::<16>().into_iter().enumerate() {
        if index > 0 && index % 4 == 0 {
            code.push('-');
        }
        code.push(CODE_ALPHABET[usize::from(byte % 32)].into());
    }
    let code = Credential::new(code);
    let hash = CredentialHash::of_login_code(email, &code);
    (code, hash)
}
