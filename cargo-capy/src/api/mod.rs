//! The server's routes as methods. Nothing that they return is trusted yet.

mod client;
mod connection;
mod guards;
mod login;
mod redirect;
mod refusals;
mod retries;
mod rotations;
mod routes;
mod sso;
mod team;
mod transport;

pub(crate) use client::Client;
pub(crate) use connection::Connection;
pub(crate) use refusals::if_supported;
pub(crate) use routes::Pushed;
