//! Finds pulled values that could run code on this machine, or read its environment.

use std::collections::BTreeSet;
use std::fmt;

use crate::{Name, Value, Values};

/// Starts of names that steer loaders, shells, interpreters or Cargo, in upper case.
#[rustfmt::skip]
const STEERING_PREFIXES: &[&str] = &[
    "LD_", "DYLD_", "GLIBC_", "MALLOC_", "BASH_", "RUSTC", "RUSTDOC", "RUSTUP_", "RUSTFMT", "CARGO_",
    "__CARGO", "CLIPPY_", "NEXTEST_", "MIRI", "SCCACHE_", "GIT_", "PYTHON", "PERL5", "NPM_CONFIG_", "PIP_",
    "PKG_CONFIG", "CMAKE", "CC_", "CXX_", "AR_", "CFLAGS", "CXXFLAGS", "BINDGEN_", "LIBCLANG_", "XDG_",
    "DOTNET_STARTUP", "CORECLR_", "LUA_", "GEM_", "BUNDLE_GEMFILE",
];

/// Whole names that steer programs, or redirect their traffic or trust, in upper case.
#[rustfmt::skip]
const STEERING_NAMES: &[&str] = &[
    "PATH", "PATHEXT", "COMSPEC", "HOME", "USERPROFILE", "TMPDIR", "CDPATH", "IFS", "ENV", "SHELL", "SHELLOPTS",
    "BASHOPTS", "PS1", "PS4", "PROMPT_COMMAND", "ZDOTDIR", "CARGO", "RUSTFLAGS", "CC", "CXX", "AR", "LD", "LDFLAGS",
    "CPPFLAGS", "HOST_CC", "TARGET_CC", "MAKE", "MAKEFLAGS", "MAKEFILES", "PROTOC", "LIBRARY_PATH", "GCONV_PATH",
    "LOCPATH", "NLSPATH", "OPENSSL_CONF", "OPENSSL_ENGINES", "OPENSSL_MODULES", "SSL_CERT_FILE", "SSL_CERT_DIR",
    "SSLKEYLOGFILE", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NODE_OPTIONS", "NODE_PATH", "NODE_EXTRA_CA_CERTS",
    "PERLLIB", "RUBYOPT", "RUBYLIB", "CLASSPATH", "JAVA_HOME", "JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS",
    "JDK_JAVA_OPTIONS", "GOFLAGS", "EDITOR", "VISUAL", "PAGER", "BROWSER", "LESSOPEN", "LESSCLOSE", "SSH_ASKPASS",
    "SUDO_ASKPASS", "SYSTEMROOT", "WINDIR", "PSMODULEPATH", "COR_PROFILER", "COR_PROFILER_PATH",
];

/// Names of files that can make a tool run a command, or trust a CA. A text there only points to a
/// file that this machine already has, while a stored file brings its contents with it.
#[rustfmt::skip]
const STEERING_FILES: &[&str] = &[
    "KUBECONFIG", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "GOOGLE_APPLICATION_CREDENTIALS",
    "KRB5_CONFIG", "ANSIBLE_CONFIG", "TF_CLI_CONFIG_FILE", "PHPRC", "INPUTRC", "PSQLRC", "WGETRC",
    "RIPGREP_CONFIG_PATH", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "AWS_CA_BUNDLE", "PGSSLROOTCERT",
];

/// Why pulling a variable needs a yes.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Risk {
    /// It steers how programs are found, loaded or built, or one that does refers to it.
    Steers(Name),
    /// It copies the named variable of this machine's environment into a value.
    ReadsProcess(Name, String),
}

impl Risk {
    /// The variable at fault.
    pub fn name(&self) -> &Name {
        match self {
            Self::Steers(name) | Self::ReadsProcess(name, _) => name,
        }
    }
}

impl fmt::Display for Risk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Steers(name) => write!(f, "{name} can steer which code runs on this machine"),
            Self::ReadsProcess(name, to) => {
                write!(f, "{name} reads {to} from this machine's environment")
            }
        }
    }
}

/// The risks in `incoming` that none of the `accepted` sets of values already has.
pub fn risks(incoming: &Values, accepted: &[&Values]) -> Vec<Risk> {
    let mut found = all_risks(incoming);
    for values in accepted {
        for risk in all_risks(values) {
            // A steering variable is accepted only with the value that it had. An accepted
            // reference stays accepted, whatever is later written around it.
            let is_accepted = match &risk {
                Risk::Steers(name) => values.get(name) == incoming.get(name),
                Risk::ReadsProcess(..) => true,
            };
            if is_accepted {
                found.remove(&risk);
            }
        }
    }
    found.into_iter().collect()
}

fn all_risks(values: &Values) -> BTreeSet<Risk> {
    let mut found = BTreeSet::new();
    for (name, value) in values {
        for to in value.references() {
            let reads_process = to == name.as_str() || !values.contains_key(to);
            if reads_process {
                found.insert(Risk::ReadsProcess(name.clone(), to.to_owned()));
            }
        }
    }
    // A variable that a steering one refers to, however indirectly, steers through it.
    let steering = values
        .iter()
        .filter(|(name, value)| steers(name) || is_steering_file(name, value, values));
    let mut pending: Vec<&Name> = steering.map(|(name, _)| name).collect();
    while let Some(name) = pending.pop() {
        if found.insert(Risk::Steers(name.clone())) {
            for to in values[name].references() {
                if let Some((referred, _)) = values.get_key_value(to) {
                    pending.push(referred);
                }
            }
        }
    }
    found
}

/// A reference may lead to a file too, so it counts wherever the environment has one.
fn is_steering_file(name: &Name, value: &Value, values: &Values) -> bool {
    let is_listed = STEERING_FILES
        .iter()
        .any(|listed| listed.eq_ignore_ascii_case(name.as_str()));
    let has_files = || values.values().any(|value| value.as_file().is_some());
    is_listed && (value.as_file().is_some() || (value.is_template() && has_files()))
}

fn steers(name: &Name) -> bool {
    // Case is ignored, since Windows ignores it, and curl and npm read lower-case names.
    let name = name.as_str().to_ascii_uppercase();
    STEERING_NAMES.contains(&name.as_str())
        || STEERING_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
}
