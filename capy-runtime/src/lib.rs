//! Decrypts the secrets that `capy_build::embed()` put in a program.
//!
// The examples in `doc/` need a build script, which this crate's doctests lack. The end-to-end test
// `documented_examples_run` runs them as the doctests of a package that has one.
#![cfg_attr(not(doctest), doc = include_str!("../doc/load.md"))]
//!
//! `Secrets::load()` uses the first of these that applies:
//!
//! 1. The values that `cargo capy run`, `test` or `exec` put in the process's environment.
//! 2. With the `deploy` feature, the code in `CAPY_DEPLOY_CODE` or `CAPY_DEPLOY_CODE_FILE`.
//! 3. The key in `CAPY_KEY_FILE` or `.capy/decrypt`, which selects the embedded environment that it opens.
//! 4. The process's environment alone, if it has every secret.
//! 5. For a program that was built in the checkout around it, the `.env` there. If that holds
//!    anything encrypted, `cargo capy` is asked for it through a pipe.
//!
//! A variable in the process's environment always wins over the stored value.

#![forbid(unsafe_code)]

mod checkout;
mod choice;
mod cli;
#[cfg(feature = "deploy")]
mod deploy;
mod embedded;
mod error;
mod fields;
mod key_file;
mod load;
mod resolve;
mod secret;
#[cfg(feature = "deploy")]
mod watch;

pub use error::Error;
pub use secrecy::{ExposeSecret, SecretSlice, SecretString};
pub use secret::Secret;
#[cfg(feature = "deploy")]
pub use watch::Watch;

/// Defines `Secrets`, as `capy_build::embed()` generated it, in the current module.
///
/// It has a field for each secret, `load()`, `from_values()` for tests, and with the `deploy`
/// feature `load_latest()` and `watch()`.
///
#[cfg_attr(not(doctest), doc = include_str!("../doc/include_secrets.md"))]
#[macro_export]
macro_rules! include_secrets {
    () => {
        use $crate::__v1 as __capy;
        ::core::include!(::core::concat!(
            ::core::env!("OUT_DIR", "add a build.rs that calls capy_build::embed()"),
            "/capy_secrets.rs"
        ));
    };
}

#[cfg(feature = "deploy")]
#[doc(hidden)]
#[macro_export]
macro_rules! __if_deploy {
    ($($item:tt)*) => { $($item)* };
}

#[cfg(not(feature = "deploy"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __if_deploy {
    ($($item:tt)*) => {};
}

/// What generated code calls. It is not for people, and changes with `capy-build`.
#[doc(hidden)]
pub mod __v1 {
    pub use crate::__if_deploy as if_deploy;
    pub use crate::embedded::{Embedded, Environment, Layout};
    pub use crate::fields::{Fields, FromText};
    pub use crate::load::{load, load_in, load_latest, load_latest_in};
    #[cfg(feature = "deploy")]
    pub use crate::watch::{Watch, watch};
    pub use crate::{Error, Secret, SecretSlice, SecretString};
}
