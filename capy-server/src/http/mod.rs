//! The HTTP API: routes, extractors, middleware, and errors as responses.

mod caller;
mod error;
mod extract;
#[cfg(feature = "bin")]
pub(crate) mod metrics;
pub(crate) mod middleware;
pub(crate) mod routes;
mod service;

pub use service::Service;
