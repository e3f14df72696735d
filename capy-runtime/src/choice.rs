//! What the program asks for: which environment, and which revision of it.

use crate::Error;

/// Which revision a deploy code opens.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Age {
    Embedded,
    Latest,
}

/// Refuses a key or code, named by `what`, that opens another environment than the wanted one.
pub(crate) fn check_choice(wanted: Option<&str>, opened: &str, what: &str) -> Result<(), Error> {
    match wanted {
        Some(wanted) if wanted != opened => Err(Error::new(
            format!("CAPY_ENV or `cargo capy` asks for {wanted}, but {what} opens {opened}"),
            format!("use one for {wanted}, or unset CAPY_ENV"),
        )),
        _ => Ok(()),
    }
}
