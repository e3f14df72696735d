//! The code that carries an invite from one person to another.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::wrapping::InviteToken;
use crate::value::push_secret;
use crate::{Error, OrgId, RecordId, Result, Sealed, SecretKey};

const PREFIX: &str = "capy_invite_";
const VERSION: u8 = 1;
const CHECKSUM_BYTES: usize = 4;

/// `capy_invite_`, then base64url of `version || T || org || record || URL || 0 || outer || checksum`.
pub struct InviteCode {
    /// The share that the server never sees.
    pub token: InviteToken,
    /// The org that it invites to.
    pub org: OrgId,
    /// The server's record of it.
    pub record: RecordId,
    /// The server's URL, which is yet to be checked.
    pub server: String,
    /// The keyring, wrapped twice.
    pub outer: Sealed,
}

impl InviteCode {
    /// The text to send.
    pub fn expose(&self) -> Zeroizing<String> {
        let ids =
            hex::decode([self.org.as_str(), self.record.as_str()].concat()).expect("ids are hex");
        let parts = [
            &[VERSION][..],
            self.token.0.expose(),
            &ids,
            self.server.as_bytes(),
            &[0],
            self.outer.as_bytes(),
            &[0; CHECKSUM_BYTES],
        ];
        let mut bytes = Zeroizing::new(parts.concat());
        let (body, checksum) =
            bytes.split_last_chunk_mut::<CHECKSUM_BYTES>().expect("it was just added");
        checksum.copy_from_slice(&Sha256::digest(body)[..CHECKSUM_BYTES]);
        Zeroizing::new([PREFIX, &Zeroizing::new(URL_SAFE_NO_PAD.encode(&*bytes))].concat())
    }

    /// Reads a code as chat and mail deliver it: wrapped, quoted or in backticks.
    pub fn parse(typed: &str) -> Result<Self> {
        let mut text = Zeroizing::new(String::new());
        let is_noise = |c: char| c.is_whitespace() || "`'\">\u{200b}\u{feff}".contains(c);
        typed.split(is_noise).for_each(|piece| push_secret(&mut text, piece));
        let Some(encoded) = text.strip_prefix(PREFIX) else {
            let cause = if text.is_empty() {
                "no invite code was given"
            } else {
                "this is not an invite code"
            };
            return Err(Error::invalid(
                cause,
                "paste the whole code, which starts with capy_invite_",
            ));
        };
        let damaged = || {
            Error::invalid(
                "the invite code is cut short or was changed on its way",
                "copy it again, whole",
            )
        };
        let bytes = Zeroizing::new(URL_SAFE_NO_PAD.decode(encoded).map_err(|_| damaged())?);
        let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or_else(damaged)?;
        match body.split_first() {
            _ if Sha256::digest(body)[..CHECKSUM_BYTES] != *checksum => Err(damaged()),
            Some((&VERSION, fields)) => Self::from_fields(fields).ok_or_else(damaged),
            _ => Err(Error::too_new("this invite code")),
        }
    }

    fn from_fields(fields: &[u8]) -> Option<Self> {
        let (token, rest) = fields.split_first_chunk::<32>()?;
        let (org, rest) = rest.split_first_chunk::<16>()?;
        let (record, rest) = rest.split_first_chunk::<16>()?;
        let (server, rest) = rest.split_at(rest.iter().position(|byte| *byte == 0)?);
        Some(Self {
            token: InviteToken(SecretKey::filled(|out| out.copy_from_slice(token))),
            org: hex::encode(org).parse().ok()?,
            record: hex::encode(record).parse().ok()?,
            server: String::from_utf8(server.to_vec()).ok()?,
            outer: Sealed::from_bytes(rest[1..].to_vec()),
        })
    }
}
