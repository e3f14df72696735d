//! A variable that is a file: any bytes, which a program gets as a path.

use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::{Error, Result};

/// The most bytes in a file that is stored as a variable.
pub const MAX_FILE_VALUE_BYTES: usize = 1 << 20;
/// Names a program's variables that are stored as files, with commas between them.
pub const FILES_VARIABLE: &str = "CAPY_FILES";
/// Set for `__values` by a runtime that takes files. An earlier CLI would refuse a flag.
pub const TAKES_FILES_VARIABLE: &str = "CAPY_TAKES_FILES";

const MAX_EXTENSION_BYTES: usize = 16;
/// Windows runs these whatever their permissions are, and a teammate chooses the extension.
const RUNNABLE_EXTENSIONS: [&str; 16] = [
    "bat", "cmd", "com", "cpl", "dll", "exe", "hta", "js", "jse", "lnk", "msi", "ps1", "scr",
    "vbe", "vbs", "wsf",
];

/// A file's bytes, and the extension that its path must have. Wiped when the last copy is dropped.
#[derive(Clone, Eq, PartialEq)]
pub struct FileValue {
    extension: String,
    bytes: Arc<Zeroizing<Vec<u8>>>,
}

impl FileValue {
    /// `extension` has no dot, and may be empty. It enters a path, so only letters and digits pass.
    pub fn new(extension: &str, bytes: &[u8]) -> Result<Self> {
        if bytes.len() > MAX_FILE_VALUE_BYTES {
            return Err(Error::invalid(
                "the file is larger than the limit of 1 MiB",
                "keep it encrypted elsewhere, and store only its key here",
            ));
        }
        let is_plain = extension.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if !is_plain || extension.len() > MAX_EXTENSION_BYTES {
            return Err(Error::invalid(
                "the file's extension must be up to 16 ASCII letters and digits",
                "rename the file",
            ));
        }
        let is_this = |runnable: &&str| runnable.eq_ignore_ascii_case(extension);
        if RUNNABLE_EXTENSIONS.iter().any(is_this) {
            return Err(Error::invalid(
                format!(
                    "Windows would run a .{extension} file, and a stored file is never a program"
                ),
                "give it another extension",
            ));
        }
        Ok(Self {
            extension: extension.to_owned(),
            bytes: Arc::new(Zeroizing::new(bytes.to_vec())),
        })
    }

    /// The extension, without a dot. It is empty if the file had none.
    pub fn extension(&self) -> &str {
        &self.extension
    }

    /// The plaintext.
    pub fn expose_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The plaintext, if it is UTF-8 with no NUL.
    pub fn as_text(&self) -> Option<&str> {
        let text = std::str::from_utf8(&self.bytes).ok()?;
        (!text.contains('\0')).then_some(text)
    }

    /// What stands for it on a screen, such as `(a .p12 file of 2431 bytes)`.
    pub fn summary(&self) -> String {
        let size = self.bytes.len();
        match self.extension() {
            "" => format!("(a file of {size} bytes)"),
            extension => format!("(a .{extension} file of {size} bytes)"),
        }
    }
}

impl fmt::Debug for FileValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FileValue(hidden)")
    }
}
