//! The address on a person's own machine to which an identity provider sends their browser back.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const RULE: &str = "give http://127.0.0.1, http://[::1] or http://localhost, with a plain path and perhaps a port, such as http://127.0.0.1/callback";

const V4: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const V6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

/// Each host that is allowed, and the addresses at which a browser may look for it.
const HOSTS: [(&str, &[IpAddr]); 3] = [
    ("127.0.0.1", &[V4]),
    ("[::1]", &[V6]),
    ("localhost", &[V4, V6]),
];

/// A redirect URI on loopback (RFC 8252). A server cannot use one to make a client listen anywhere
/// else. It keeps its spelling, since providers compare it letter by letter.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct LoopbackUri {
    host: usize,
    port: Option<u16>,
    path: String,
}

impl LoopbackUri {
    pub fn addresses(&self) -> &'static [IpAddr] {
        HOSTS[self.host].1
    }

    /// The port that the provider insists on, if any.
    pub fn port(&self) -> Option<u16> {
        self.port
    }

    /// The path that a browser asks for.
    pub fn path(&self) -> &str {
        if self.path.is_empty() {
            "/"
        } else {
            &self.path
        }
    }

    /// The URI with `port`, unless it has a port of its own.
    pub fn at_port(&self, port: u16) -> String {
        let port = self.port.unwrap_or(port);
        format!("http://{}:{port}{}", HOSTS[self.host].0, self.path)
    }

    fn parse(text: &str) -> Option<Self> {
        let rest = text.strip_prefix("http://")?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let host = HOSTS
            .iter()
            .position(|(name, _)| authority.starts_with(name))?;
        let port = match &authority[HOSTS[host].0.len()..] {
            "" => None,
            port => Some(
                port.strip_prefix(':')?
                    .parse()
                    .ok()
                    .filter(|port| *port != 0)?,
            ),
        };
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "/-._~".contains(letter);
        if !path.chars().all(is_plain) {
            return None;
        }
        Some(Self {
            host,
            port,
            path: path.to_owned(),
        })
    }
}

impl FromStr for LoopbackUri {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or(RULE)
    }
}

impl TryFrom<String> for LoopbackUri {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<LoopbackUri> for String {
    fn from(uri: LoopbackUri) -> Self {
        match uri.port {
            Some(port) => uri.at_port(port),
            None => format!("http://{}{}", HOSTS[uri.host].0, uri.path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_taken_and_its_spelling_is_kept() {
        for (text, at_port) in [
            ("http://localhost", "http://localhost:7"),
            ("http://127.0.0.1/callback", "http://127.0.0.1:7/callback"),
            ("http://[::1]:8421/a/b", "http://[::1]:8421/a/b"),
        ] {
            let uri: LoopbackUri = text.parse().unwrap();
            assert_eq!(uri.at_port(7), at_port);
            assert_eq!(String::from(uri), text);
        }
        for text in [
            "https://127.0.0.1/",
            "http://0.0.0.0/",
            "http://127.0.0.10/",
            "http://localhost.example.com/",
            "http://localhost:1@example.com/",
            "http://localhost:0/",
            "http://localhost/a?b",
        ] {
            assert!(text.parse::<LoopbackUri>().is_err(), "{text}");
        }
    }
}
