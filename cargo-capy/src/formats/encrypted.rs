//! Recognises what another tool has encrypted, so that its ciphertext is not taken for values.

use std::path::Path;

use capy_core::{EnvName, Value};

use crate::error::{Error, Result};
use crate::sys::os;

/// A tool that encrypts files or values.
#[derive(Clone, Copy)]
struct Tool {
    name: &'static str,
    /// Its command that prints the plaintext of `FILE`.
    command: &'static str,
}

const AGE: Tool = Tool {
    name: "age",
    command: "age --decrypt --identity KEY FILE",
};
const GNUPG: Tool = Tool {
    name: "GnuPG",
    command: "gpg --decrypt FILE",
};
const ANSIBLE_VAULT: Tool = Tool {
    name: "Ansible Vault",
    command: "ansible-vault view FILE",
};
const GIT_CRYPT: Tool = Tool {
    name: "git-crypt",
    command: "git-crypt unlock && cat FILE",
};
const TRANSCRYPT: Tool = Tool {
    name: "transcrypt or OpenSSL",
    command: "transcrypt && cat FILE",
};
const DOTENVX: Tool = Tool {
    name: "dotenvx",
    command: "dotenvx get --overload --env-file FILE",
};
/// The command asks for JSON, since the dotenv output of SOPS has no quotes and cannot be read back exactly.
const SOPS: Tool = Tool {
    name: "SOPS",
    command: "sops decrypt --output-type json FILE",
};

/// How a file starts that a tool has encrypted as a whole.
const FILE_STARTS: [(&[u8], Tool); 6] = [
    (b"age-encryption.org/", AGE),
    (b"-----BEGIN AGE ENCRYPTED FILE-----", AGE),
    (b"-----BEGIN PGP MESSAGE-----", GNUPG),
    (b"$ANSIBLE_VAULT;", ANSIBLE_VAULT),
    (b"\0GITCRYPT\0", GIT_CRYPT),
    (b"U2FsdGVkX1", TRANSCRYPT),
];
const SOPS_VALUE_START: &str = "ENC[AES256_GCM,data:";
/// dotenvx's ciphertext holds an uncompressed public key, so its base64 starts with B and is long.
const DOTENVX_VALUE_START: &str = "encrypted:B";
const DOTENVX_LONGER_THAN: usize = 100;

/// Where an import comes from, and goes.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    /// `None` stands for stdin.
    pub(crate) file: Option<&'a Path>,
    pub(crate) env: &'a EnvName,
}

/// The error for a tool's ciphertext, with the command that imports its plaintext.
fn still_encrypted(tool: Tool, origin: Origin<'_>) -> Error {
    let Origin { file, env } = origin;
    let label = file.map_or("the input".into(), |file| file.display().to_string());
    // The other tool's file cannot stay where Capy's working copy goes.
    let is_in_the_way = file.is_some_and(|file| file.ends_with(env.default_file()));
    let first = if is_in_the_way {
        "move it and its key out of the workspace's root, and "
    } else {
        ""
    };
    // SOPS encrypts TOML as one block, so its plaintext is imported as TOML and not as JSON.
    let is_toml = file
        .and_then(Path::extension)
        .is_some_and(|end| end == "toml");
    let mut command = tool.command.to_owned();
    if is_toml {
        command = command.replace(" --output-type json", "");
    }
    // `FILE` stays if the file has to move first, or if the tool would take its name for an option.
    if let Some(path) = file.and_then(Path::to_str)
        && !is_in_the_way
        && !path.starts_with('-')
    {
        command = command.replace("FILE", &os::quoted(path));
    }
    let format = if is_toml { " --format toml" } else { "" };
    let failure = Error::failed(
        format!("{label} is still encrypted by {}", tool.name),
        format!("{first}run `{command} | cargo capy import{format} --env {env}`"),
    );
    Error {
        file: file.map(|file| file.display().to_string()),
        ..failure
    }
}

pub(crate) fn refuse_encrypted_file(bytes: &[u8], origin: Origin<'_>) -> Result<()> {
    for (start, tool) in FILE_STARTS {
        if bytes.trim_ascii_start().starts_with(start) {
            return Err(still_encrypted(tool, origin));
        }
    }
    Ok(())
}

/// SOPS keeps the file's own format, and adds a table about itself.
pub(super) fn refuse_sops(text: &str, origin: Origin<'_>) -> Result<()> {
    if text.contains(SOPS_VALUE_START) && text.contains("sops") && text.contains("lastmodified") {
        return Err(still_encrypted(SOPS, origin));
    }
    Ok(())
}

/// The tool whose ciphertext a value is.
fn encrypted_by(value: &Value) -> Option<Tool> {
    let text = value.text()?;
    let is_dotenvx = text
        .strip_prefix(DOTENVX_VALUE_START)
        .is_some_and(|rest| rest.len() > DOTENVX_LONGER_THAN && !rest.contains(' '));
    if is_dotenvx {
        Some(DOTENVX)
    } else if text.starts_with(SOPS_VALUE_START) {
        Some(SOPS)
    } else {
        None
    }
}

pub(crate) fn refuse_encrypted_values<'a>(
    mut values: impl Iterator<Item = &'a Value>,
    origin: Origin<'_>,
) -> Result<()> {
    match values.find_map(encrypted_by) {
        Some(tool) => Err(still_encrypted(tool, origin)),
        None => Ok(()),
    }
}
