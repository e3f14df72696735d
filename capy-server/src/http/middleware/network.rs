//! What every request from the network meets first: its address, the rate limits, the log and the metrics.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, MatchedPath, Request, State};
use axum::http::header::{CACHE_CONTROL, RETRY_AFTER};
use axum::http::{HeaderMap, HeaderValue, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use capy_core::wire::Reason;
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use ipnet::IpNet;

use crate::http::error::ApiError;
use crate::http::metrics::Metrics;

/// A burst may be this many times the rate.
const BURST_FACTOR: u32 = 5;
/// The bits of an IPv6 address that name its /64.
const IPV6_NETWORK_MASK: u128 = u128::MAX << 64;

/// A rate limit for each address, or `None` if the operator has turned it off.
type Limiter = Option<DefaultKeyedRateLimiter<IpAddr>>;

pub(crate) struct NetworkState {
    proxies: Vec<IpNet>,
    requests: Limiter,
    logins: Limiter,
    metrics: Metrics,
}

fn limiter(rate: u16, per: fn(NonZeroU32) -> Quota) -> Limiter {
    let rate = NonZeroU32::new(rate.into())?;
    let burst = NonZeroU32::new(rate.get() * BURST_FACTOR)?;
    Some(RateLimiter::keyed(per(rate).allow_burst(burst)))
}

/// Finds the caller behind the trusted proxies.
///
/// Each proxy appends the address that called it to `X-Forwarded-For`. So, read from the end, the
/// first address that is no trusted proxy is the caller. The caller could have forged all before it.
fn client_address(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut address = peer.to_canonical();
    while proxies.iter().any(|proxy| proxy.contains(&address))
        && let Some(earlier) = hops.next().and_then(parse_hop)
    {
        address = earlier.to_canonical();
    }
    address
}

/// One entry of `X-Forwarded-For`, which may come with a port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop).ok()?.trim();
    if let Ok(address) = hop.parse() {
        return Some(address);
    }
    hop.parse::<SocketAddr>().ok().map(|socket| socket.ip())
}

/// The address that a rate is counted for. One IPv6 customer has a whole /64, and could otherwise
/// dodge the limit by changing addresses.
fn customer(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & IPV6_NETWORK_MASK).into(),
        IpAddr::V4(_) => address,
    }
}

/// The method's name for the log and the metrics. A caller can make up a method, so only the known
/// ones are repeated.
fn method_label(method: &Method) -> &'static str {
    ["GET", "POST", "PUT", "DELETE", "HEAD"]
        .into_iter()
        .find(|known| method == *known)
        .unwrap_or("other")
}

fn rate_limited(wait: Duration) -> Response {
    let refusal = ApiError::new(
        Reason::RateLimited,
        "your address has made too many requests",
    );
    ([(RETRY_AFTER, wait.as_secs() + 1)], refusal).into_response()
}

impl NetworkState {
    /// Each rate is for one address, and 0 sets no limit.
    pub(crate) fn new(
        proxies: Vec<IpNet>,
        requests_a_second: u16,
        logins_a_minute: u16,
        metrics: Metrics,
    ) -> Self {
        let requests = limiter(requests_a_second, Quota::per_second);
        let logins = limiter(logins_a_minute, Quota::per_minute);
        Self {
            proxies,
            requests,
            logins,
            metrics,
        }
    }

    /// Drops the addresses that have been quiet.
    pub(crate) fn forget_the_idle(&self) {
        for limiter in [&self.requests, &self.logins].into_iter().flatten() {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }

    /// Counts a request. If it is over the limit, this gives how long the caller must wait.
    fn required_wait(&self, address: IpAddr, route: &str) -> Option<Duration> {
        let limiter = match route {
            "/healthz" => return None,
            "/login"
            | "/login-codes"
            | "/sso"
            | "/sso/code"
            | "/sso/browser"
            | "/sso/browser/code"
            | "/approve/{org}/{request}/challenge" => &self.logins,
            _ => &self.requests,
        };
        let limiter = limiter.as_ref()?;
        match limiter.check_key(&customer(address)) {
            Ok(()) => None,
            Err(not_until) => Some(not_until.wait_time_from(limiter.clock().now())),
        }
    }
}

/// Applies the rate limits, and logs and counts the request. The log has the route's pattern in
/// place of the path, so that it holds no id and nothing that the caller chose.
pub(crate) async fn limit_and_log(
    State(network): State<Arc<NetworkState>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("none", MatchedPath::as_str);
    let start = Instant::now();
    let method = method_label(request.method());
    let client = client_address(peer.ip(), request.headers(), &network.proxies);

    let mut response = match network.required_wait(client, route) {
        Some(wait) => rate_limited(wait),
        None => next.run(request).await,
    };
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));

    let status = response.status().as_u16();
    let took = start.elapsed();
    network.metrics.count(method, route, status, took);
    let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
    tracing::info!(%method, route, status, micros, %client);
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forwarded_address_counts_only_as_far_as_proxies_are_trusted() {
        let table: [(&str, &[&str], &str); 7] = [
            ("192.0.2.1", &["198.51.100.7"], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("10.0.0.1", &["203.0.113.9, 198.51.100.7"], "198.51.100.7"),
            (
                "::ffff:10.0.0.1",
                &["203.0.113.9", "198.51.100.7:4711, 10.0.0.2"],
                "198.51.100.7",
            ),
            ("10.0.0.1", &["203.0.113.9, unknown"], "10.0.0.1"),
            ("10.0.0.1", &["\u{e9}, [2001:db8::1]:80"], "2001:db8::1"),
            ("10.0.0.1", &["10.0.0.3, 198.51.100.7"], "198.51.100.7"),
        ];
        for (peer, lines, expected) in table {
            let mut headers = HeaderMap::new();
            for line in lines {
                headers.append(
                    "x-forwarded-for",
                    HeaderValue::from_bytes(line.as_bytes()).unwrap(),
                );
            }
            let found = client_address(
                peer.parse().unwrap(),
                &headers,
                &["10.0.0.0/8".parse().unwrap()],
            );
            assert_eq!(found.to_string(), expected);
        }
        assert_eq!(
            customer("2001:db8::1:2".parse().unwrap()).to_string(),
            "2001:db8::"
        );
    }
}
