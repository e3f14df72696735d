//! `cargo capy`: a zero-trust secrets manager for Rust teams.
//!
//! This library is the body of the program `cargo-capy`, and is not an interface for other crates.
//!
//! The modules are in layers. Each imports only from those that are listed before it.

mod error;

mod report;
mod server_url;
mod text;

mod secrecy;

mod git;
mod jj;
mod sys;

mod letter_case;

mod home;

mod approvals;

mod context;

mod deploy_code;

mod workspace;

mod formats;
mod leaks;

mod api;

mod keys;

mod engine;

mod run;

mod adopt;

mod ui;

mod commands;

mod cli;

#[doc(hidden)]
pub use cli::run;
#[doc(hidden)]
pub use deploy_code::take as take_deploy_code;
