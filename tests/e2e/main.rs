//! End-to-end tests: the real binaries, a real server, and a home folder and port for each test.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod adopt;
mod backups;
mod bad_input;
mod blind;
mod cargo_commands;
mod check;
mod deploy;
mod dotenv;
#[path = "../../capy-core/tests/core/dotenv_cases.rs"]
mod dotenv_cases;
mod editor;
mod embed;
mod environments;
mod exec;
mod export;
mod harness;
mod history;
mod hostile;
mod import;
mod init;
mod invites;
mod kills;
mod layers;
mod limits;
mod load;
mod mail;
mod members;
mod model;
mod openapi;
mod operations;
mod polish;
mod projects;
mod readers;
mod recovery;
mod redact;
mod release;
mod released;
mod replicas;
mod rotation;
mod saved_files;
mod scan;
mod server;
mod sessions;
mod snapshots;
mod sso;
mod sync;
mod tampering;
mod terminal;
mod tls;
mod tutorial;
mod values;
mod wrap_keys;
