//! Tells Capy's few flags from Cargo's own, which pass through untouched.

use std::ffi::{OsStr, OsString};

const VERBS: [&str; 5] = ["run", "test", "bench", "build", "nextest"];
/// The common flags that take a value, which must not be mistaken for the subcommand.
const WITH_VALUE: [&str; 4] = ["--env", "-e", "--manifest-path", "--color"];

/// The flags of `cargo run` that take a value. Any other word there starts the program's arguments.
#[rustfmt::skip]
const RUN_WITH_VALUE: [&str; 15] = [
    "-p", "--package", "--bin", "--example", "-F", "--features", "-j", "--jobs", "--profile", "--target",
    "--target-dir", "--lockfile-path", "--config", "--message-format", "-Z",
];

/// Where the arguments for the program begin.
fn programs_start(verb: &OsStr, rest: &[OsString]) -> usize {
    let mut at = 0;
    while let Some(word) = rest.get(at).filter(|word| *word != "--") {
        if verb == "run" && !word.as_encoded_bytes().starts_with(b"-") {
            break;
        }
        let takes_value = WITH_VALUE.iter().chain(&RUN_WITH_VALUE).any(|flag| word == flag);
        at += if takes_value && rest.get(at + 1).is_some_and(|next| next != "--") { 2 } else { 1 };
    }
    at
}

pub(crate) fn is_verb(word: &OsStr) -> bool {
    VERBS.iter().any(|verb| word == *verb)
}

/// A Cargo command line, from its subcommand on.
#[derive(Default)]
pub(crate) struct Arguments {
    /// Cargo's own.
    cargos: Vec<OsString>,
    /// The program's, with any `--` before them.
    programs: Vec<OsString>,
}

impl Arguments {
    /// If `words` (without the program's name) call a Cargo command, leaves only Capy's part in them.
    ///
    /// clap cannot do this: it would drop a leading `--`, and refuse or take flags that it does not know.
    pub(crate) fn split_off(words: &mut Vec<OsString>) -> Option<Self> {
        let mut at = 0;
        while words.get(at)?.as_encoded_bytes().starts_with(b"-") {
            at += if WITH_VALUE.iter().any(|flag| words[at] == *flag) { 2 } else { 1 };
        }
        if !is_verb(&words[at]) {
            return None;
        }
        let mut rest = words.split_off(at + 1);
        let programs = rest.split_off(programs_start(&words[at], &rest));
        // `--manifest-path`, `--color` and `-q` before the subcommand are for both.
        let early = Self { cargos: words[..at].to_vec(), programs: Vec::new() };
        let mut cargos = vec![words[at].clone()];
        let mut rest = rest.into_iter();
        while let Some(word) = rest.next() {
            if word == "--env" || word == "-e" {
                words.extend([word].into_iter().chain(rest.next()));
            } else if word == "--override" || word.as_encoded_bytes().starts_with(b"--env=") {
                words.push(word);
            } else {
                cargos.push(word);
            }
        }
        let mut arguments = Self { cargos, programs };
        if arguments.cargos.len() == 2 && arguments.has(&["-h", "--help"]) {
            words.push("--help".into());
        }
        for flag in ["--manifest-path", "--color"] {
            match (early.values(flag).pop(), arguments.values(flag).pop()) {
                (Some(value), None) => arguments.cargos.extend([flag.into(), value]),
                (None, Some(value)) => words.extend([flag.into(), value]),
                _ => {}
            }
        }
        match (early.has(&["-q", "--quiet"]), arguments.has(&["-q", "--quiet"])) {
            (true, false) if arguments.cargos[0] != "nextest" => {
                arguments.cargos.push("--quiet".into())
            }
            (false, true) => words.push("--quiet".into()),
            _ => {}
        }
        Some(arguments)
    }

    fn has(&self, flags: &[&str]) -> bool {
        self.cargos.iter().any(|word| flags.iter().any(|flag| word == flag))
    }

    /// Each value given as `--flag VALUE` or `--flag=VALUE`.
    pub(super) fn values(&self, flag: &str) -> Vec<OsString> {
        let value = |(at, word): (usize, &OsString)| match word.to_str()?.strip_prefix(flag)? {
            "" => self.cargos.get(at + 1).cloned(),
            joined => joined.strip_prefix('=').map(OsString::from),
        };
        self.cargos.iter().enumerate().filter_map(value).collect()
    }

    pub(super) fn is_run(&self) -> bool {
        self.cargos[0] == "run"
    }

    /// Whether Cargo will start any program that it builds.
    pub(super) fn runs_programs(&self) -> bool {
        if self.cargos[0] == "nextest" {
            return self.has(&["run", "r", "list", "bench"]);
        }
        self.cargos[0] != "build" && !self.has(&["--no-run", "-h", "--help"])
    }

    /// The whole command line, with `extra` after Cargo's own flags so that it wins over them.
    pub(super) fn with(&self, extra: &[OsString]) -> Vec<OsString> {
        [&self.cargos, extra, &self.programs].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str) -> Option<(String, String)> {
        let mut words: Vec<OsString> = line.split(' ').map(OsString::from).collect();
        let cargos = Arguments::split_off(&mut words)?.with(&["+".into()]);
        let join = |words: &[OsString]| words.join(OsStr::new(" ")).into_string().unwrap();
        Some((join(&words), join(&cargos)))
    }

    #[test]
    fn each_flag_goes_where_it_is_meant() {
        let table = [
            ("run -- --env x -- -q", "run", "run + -- --env x -- -q"),
            ("run -e a --bin b serve -e c", "run -e a", "run --bin b + serve -e c"),
            (
                "run --release --env prod -p a --override",
                "run --env prod --override",
                "run --release -p a +",
            ),
            ("--env run -q test --env=b name", "--env run -q test --env=b", "test name --quiet +"),
            (
                "build --manifest-path=a -q",
                "build --manifest-path a --quiet",
                "build --manifest-path=a -q +",
            ),
            (
                "--color never nextest run -E all()",
                "--color never nextest",
                "nextest run -E all() --color never +",
            ),
        ];
        for (line, capys, cargos) in table {
            assert_eq!(split(line), Some((capys.into(), cargos.into())));
        }
        for other in ["exec -- run", "--env run sync", "get run", "--help"] {
            assert_eq!(split(other), None);
        }
    }
}
