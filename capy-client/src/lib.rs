//! The blocking HTTP client of Capy for Cargo, and a runner's side of a deploy code.
//!
//! `cargo-capy` and `capy-runtime` share this crate, and each pins its exact version. It is not
//! meant for other programs, and makes them no promise.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod code;
mod deploy_routes;
mod deploy_session;
mod error;
mod http;
mod id_token;
mod no_proxy;
mod paging;
mod tls;
mod waiting;

pub use code::{CODE_FILE_VARIABLE, CODE_VARIABLE, GivenCode};
pub use deploy_session::DeploySession;
pub use error::{Error, Fault, Result};
pub use http::{
    Http, MAX_REPLY_BYTES, held_for, is_loopback, seconds_in, timeout, with_patience, with_retries,
};
pub use id_token::{ID_TOKEN_VARIABLES, remember_id_token};
pub use paging::revisions_between;
pub use tls::{Trust, private_cas};
pub use waiting::{Pace, head_query};
