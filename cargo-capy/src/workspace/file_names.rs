//! What a file's name says about it: `.env.production`, `prod.env`, `.env.dist` and so on.

/// The last words of names such as `.env.example`.
#[rustfmt::skip]
const TEMPLATES: [&str; 12] = [
    "example", "examples", "sample", "template", "tmpl", "tpl", "dist", "default", "defaults", "schema", "skel", "j2",
];
/// The last words of the names of backups, and of other tools' key files.
#[rustfmt::skip]
const LEFTOVERS: [&str; 12] = [
    "bak", "backup", "old", "orig", "swp", "swo", "tmp", "save", "copy", "keys", "vault", "me",
];
/// `.env.ts` and its like are programs or data about the variables.
#[rustfmt::skip]
const OTHER_FORMATS: [&str; 19] = [
    "js", "mjs", "cjs", "ts", "json", "yaml", "yml", "toml", "md", "py", "rs", "sh", "php", "nix",
    "gpg", "age", "enc", "asc", "ps1",
];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum FileKind {
    /// It holds an environment's values.
    WorkingCopy,
    /// It shows which variables there are, and is meant to be in git.
    Template,
    /// It holds one person's values, which are never synced.
    Override,
    /// A backup, or another tool's keys.
    Leftover,
}

/// Whether the words of a name end as a backup's do, with or without a number, as in `.env.bak.2`.
fn is_backup(words: &[&str]) -> bool {
    let without_numbers = words
        .iter()
        .map(|word| word.trim_end_matches(|c: char| c.is_ascii_digit()));
    let last = without_numbers.rev().find(|word| !word.is_empty());
    last.is_some_and(|last| LEFTOVERS.contains(&last))
}

/// What a name has besides `env`: nothing for `.env`, and `prod.eu` for `.env.prod.eu`.
pub(crate) fn env_stem(name: &str) -> Option<&str> {
    let name = name.trim_end_matches('~');
    match name.strip_prefix(".env") {
        Some("") => Some(""),
        Some(rest) if rest.starts_with(['.', '-', '_']) => Some(&rest[1..]),
        _ => name
            .strip_suffix(".env")
            .map(|stem| stem.trim_start_matches('.')),
    }
}

/// The name that an editor or a file manager has made this one from, as `#.env#`, `..env.swp`,
/// `.env copy` and `.env (2)` all are from `.env`.
fn original_of_copy(name: &str) -> Option<&str> {
    if let Some(original) = name
        .strip_prefix('#')
        .and_then(|rest| rest.strip_suffix('#'))
    {
        return Some(original);
    }
    if name.starts_with("..env") {
        return Some(&name[1..]);
    }
    let (original, suffix) = name.split_once(' ')?;
    let is_numbered = suffix
        .trim_start_matches('(')
        .starts_with(|c: char| c.is_ascii_digit());
    (suffix.contains("copy") || is_numbered).then_some(original)
}

/// What a template's name says it is for, as `production` for `.env.production.example` and nothing
/// for `.env.example`. With it comes a rank, which is lower the more usual the kind of name is.
pub(super) fn template_subject(name: &str) -> Option<(String, usize)> {
    const SEPARATORS: [char; 3] = ['.', '-', '_'];
    let name = name.to_ascii_lowercase();
    let stem = env_stem(&name)?;
    let rank_of = |word: &str| TEMPLATES.iter().position(|kind| *kind == word);
    let (before_last, last) = stem.rsplit_once(SEPARATORS).unwrap_or(("", stem));
    if let Some(rank) = rank_of(last) {
        return Some((before_last.to_owned(), rank));
    }
    if let Some((first, after_first)) = stem.split_once(SEPARATORS)
        && let Some(rank) = rank_of(first)
    {
        return Some((after_first.to_owned(), rank));
    }
    Some((before_last.to_owned(), TEMPLATES.len()))
}

impl FileKind {
    /// Gives `None` for a file that is not named like a `.env`.
    pub(crate) fn of(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        if original_of_copy(&name).is_some_and(|original| Self::of(original).is_some()) {
            return Some(Self::Leftover);
        }
        let words: Vec<&str> = env_stem(&name)?.split(['.', '-', '_']).collect();
        let ends_in = |list: &[&str]| words.last().is_some_and(|last| list.contains(last));
        if name.starts_with(".env") && ends_in(&OTHER_FORMATS) {
            None
        } else if is_backup(&words) || name.ends_with('~') {
            Some(Self::Leftover)
        } else if ends_in(&["local"]) && name.starts_with(".env.") {
            Some(Self::Override)
        } else if ends_in(&TEMPLATES) || ["example", "sample"].contains(&words[0]) {
            Some(Self::Template)
        } else {
            Some(Self::WorkingCopy)
        }
    }

    pub(crate) fn of_path(path: &std::path::Path) -> Option<Self> {
        Self::of(path.file_name()?.to_str()?)
    }
}

#[test]
fn each_name_has_its_kind() {
    use FileKind::*;
    let table = [
        (
            Some(WorkingCopy),
            ".env .env.production .env-ci .docker.env prod.env local.env .env.distant",
        ),
        (
            Some(Template),
            ".env.dist .env.defaults .env.tpl .env.prod.example .env-sample example.env",
        ),
        (Some(Override), ".env.local .env.test.local"),
        (
            Some(Leftover),
            ".env.bak .env.bak2 .env.old.1 #.env# ..env.swp .env_backup .env~ .env.keys .env.production.old .env.example.orig",
        ),
        (
            None,
            ".envrc env .environment .env.d.ts .env.gpg Cargo.toml env.rs",
        ),
    ];
    for name in [
        ".env copy",
        ".env copy 2",
        ".env - Copy",
        ".env.production (1)",
    ] {
        assert_eq!(FileKind::of(name), Some(Leftover), "{name}");
    }
    for (kind, names) in table {
        for name in names.split(' ') {
            assert_eq!(FileKind::of(name), kind, "{name}");
        }
    }
}

#[test]
fn templates_name_says_what_it_is_for() {
    for (name, subject) in [
        (".env.example", ""),
        ("example.env", ""),
        (".env-sample", ""),
        (".env.local", ""),
        (".env.production.example", "production"),
        (".env.preview-42.dist", "preview-42"),
        (".env.example.production", "production"),
        (".env.local.example", "local"),
    ] {
        assert_eq!(template_subject(name).unwrap().0, subject, "{name}");
    }
}
