//! Reads from a package's Rust which variables and files config-rs and figment take.

use std::path::{Path, PathBuf};

use crate::adopt::packages::{Manifests, Package, code_in};

/// The calls whose first argument names a file of settings.
const FILE_SOURCES: [&str; 6] = [
    "File::with_name",
    "File::new",
    "Toml::file",
    "Toml::file_exact",
    "Yaml::file",
    "Json::file",
];

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Library {
    Config,
    Figment,
}

/// The names by which a program takes settings from its environment.
#[derive(Clone, Eq, PartialEq)]
pub(super) struct Source {
    pub(super) library: Library,
    /// It includes the sign that ends it.
    pub(super) prefix: String,
    pub(super) separator: String,
    /// Whether config-rs turns what looks like a number into one.
    pub(super) parses_values: bool,
}

/// A package's own files of Rust, without its tests and examples.
pub(super) struct Code(Vec<(PathBuf, String)>);

struct Call<'a> {
    name: &'a str,
    arguments: &'a str,
}

impl Library {
    pub(super) fn all_of(package: &Package) -> Vec<Self> {
        let mut libraries = Vec::new();
        if package.depends_on("config") {
            libraries.push(Self::Config);
        }
        if package.depends_on("figment") || package.depends_on("rocket") {
            libraries.push(Self::Figment);
        }
        libraries
    }

    /// The source to add where the code has none that Capy can read, and the line that adds it.
    pub(super) fn new_source(self) -> (Source, &'static str) {
        let line = match self {
            Self::Config => {
                r#".add_source(config::Environment::with_prefix("APP").prefix_separator("_").separator("__"))"#
            }
            Self::Figment => r#".merge(figment::providers::Env::prefixed("APP_").split("__"))"#,
        };
        let source = Source {
            library: self,
            prefix: "APP_".into(),
            separator: "__".into(),
            parses_values: false,
        };
        (source, line)
    }

    /// What code has where it gathers its settings.
    fn gathering_calls(self) -> &'static [&'static str] {
        match self {
            Self::Config => &["add_source("],
            Self::Figment => &["Figment::new(", "Figment::from(", "::figment()"],
        }
    }
}

impl Code {
    pub(super) fn of(package: &Package, packages: &Manifests) -> Self {
        let is_aside = |path: &Path| {
            ["tests", "examples", "benches"]
                .iter()
                .any(|dir| path.starts_with(package.dir.join(dir)))
        };
        let paths = packages.rust_files(package).filter(|path| !is_aside(path));
        Self(paths.map(|path| (path.clone(), code_in(path))).collect())
    }

    pub(super) fn mentions(&self, text: &str) -> bool {
        self.0.iter().any(|(_, code)| code.contains(text))
    }

    /// The first file in which the library's sources are put together.
    pub(super) fn gathering_file(&self, library: Library) -> Option<&Path> {
        let calls = library.gathering_calls();
        let gathers = |code: &str| calls.iter().any(|call| code.contains(call));
        let (path, _) = self.0.iter().find(|(_, code)| gathers(code))?;
        Some(path)
    }

    /// The files that the code names as its sources. config-rs finds the extension by itself.
    pub(super) fn named_files(&self) -> Vec<&str> {
        let mut named = Vec::new();
        for (_, code) in &self.0 {
            for start in FILE_SOURCES {
                for (at, _) in code.match_indices(start) {
                    let arguments = code[at + start.len()..].strip_prefix('(');
                    let first = arguments.and_then(|rest| rest.split([',', ')']).next());
                    named.extend(first.and_then(|first| self.text_of(first)));
                }
            }
        }
        named
    }

    /// The source of variables, if its names are certain. They are not if the code computes a prefix,
    /// renames or filters keys, lets a file win over the variables, or has different sources in different files.
    pub(super) fn source(&self, library: Library) -> Option<Source> {
        let mut of_each_file = Vec::new();
        for (_, code) in &self.0 {
            let sources = match library {
                Library::Config => self.config_sources(code)?,
                Library::Figment => self.figment_sources(code)?,
            };
            let longest_prefix = sources.into_iter().max_by_key(|source| source.prefix.len());
            of_each_file.extend(longest_prefix);
        }
        of_each_file.dedup();
        if of_each_file.len() == 1 {
            of_each_file.pop()
        } else {
            None
        }
    }

    fn config_sources(&self, code: &str) -> Option<Vec<Source>> {
        let mut sources = Vec::new();
        let mut separators_seen = 0;
        for (at, start) in code.match_indices("Environment::") {
            let calls = chain(&code[at + start.len()..]);
            // Many programs have an `Environment` of their own, which may have a `default` too.
            let before = code[..at].trim_end_matches("config::").trim_end();
            let is_config = calls.iter().any(|call| {
                before.ends_with("add_source(")
                    || ["with_prefix", "prefix", "separator"].contains(&call.name)
            });
            if is_config && adds_file_before(&code[at..], ".build(") {
                return None;
            }
            if is_config {
                let separators = calls.iter().filter(|call| call.name.ends_with("separator"));
                separators_seen += separators.count();
                sources.push(self.config_source(&calls)?);
            }
        }
        // A source that is kept in a variable can be given its separator in a later statement.
        let is_changed_later = code.matches("separator(").count() > separators_seen;
        (sources.is_empty() || !is_changed_later).then_some(sources)
    }

    fn config_source(&self, calls: &[Call<'_>]) -> Option<Source> {
        let mut prefix = None;
        let mut prefix_separator = None;
        let mut separator = None;
        let mut parses_values = false;
        let lists_some_keys = calls.iter().any(|call| call.name == "with_list_parse_key");
        for call in calls {
            match call.name {
                "with_prefix" | "prefix" => prefix = Some(self.text_of(call.arguments)?),
                "prefix_separator" => prefix_separator = Some(self.text_of(call.arguments)?),
                "separator" => separator = Some(self.text_of(call.arguments)?),
                "try_parsing" => parses_values = call.arguments.trim() != "false",
                "default" | "new" | "ignore_empty" | "with_list_parse_key" => {}
                "list_separator" if lists_some_keys => {}
                _ => return None,
            }
        }
        let prefix_end = prefix_separator.or(separator).unwrap_or("_");
        let prefix = prefix.map(|prefix| format!("{prefix}{prefix_end}"));
        Source::new(Library::Config, prefix.as_deref(), separator, parses_values)
    }

    fn figment_sources(&self, code: &str) -> Option<Vec<Source>> {
        let mut sources = Vec::new();
        for (at, start) in code.match_indices("Env::") {
            let calls = chain(&code[at + start.len()..]);
            if calls
                .first()
                .is_some_and(|call| ["prefixed", "raw"].contains(&call.name))
            {
                // `join` lets all that came before it win.
                let is_joined = code[..at]
                    .rsplit_once('(')
                    .is_some_and(|(call, _)| call.ends_with("join"));
                if is_joined || adds_file_before(&code[at..], ".extract") {
                    return None;
                }
                sources.push(self.figment_source(&calls)?);
            }
        }
        Some(sources)
    }

    fn figment_source(&self, calls: &[Call<'_>]) -> Option<Source> {
        let mut prefix = None;
        let mut separator = None;
        for call in calls {
            match call.name {
                "prefixed" => prefix = Some(self.text_of(call.arguments)?),
                "split" if separator.is_none() => separator = Some(self.text_of(call.arguments)?),
                "raw" | "global" => {}
                "ignore" if call.arguments.trim() == r#"&["PROFILE"]"# => {}
                _ => return None,
            }
        }
        Source::new(Library::Figment, prefix, separator, false)
    }

    /// The text of an argument that is a plain literal, or a constant with one definition.
    fn text_of<'a>(&'a self, argument: &'a str) -> Option<&'a str> {
        let argument = argument.trim().trim_end_matches(',');
        if let Some(text) = literal(argument) {
            return Some(text);
        }
        let definition = format!("const {argument}:");
        let mut definitions = self
            .0
            .iter()
            .flat_map(|(_, code)| code.split(definition.as_str()).skip(1));
        let (_, rest) = definitions.next()?.split_once('=')?;
        if definitions.next().is_some() {
            return None;
        }
        literal(rest.split(';').next()?.trim())
    }
}

impl Source {
    /// Both libraries nest at a dot whatever the separator is, and ignore the case of a prefix.
    fn new(
        library: Library,
        prefix: Option<&str>,
        separator: Option<&str>,
        parses_values: bool,
    ) -> Option<Self> {
        let separator = separator.filter(|text| !text.is_empty()).unwrap_or(".");
        let is_usable = separator.chars().all(|c| "_.-".contains(c));
        is_usable.then(|| Self {
            library,
            prefix: prefix.unwrap_or_default().to_ascii_uppercase(),
            separator: separator.to_owned(),
            parses_values,
        })
    }

    pub(super) fn of_rocket() -> Self {
        Self {
            library: Library::Figment,
            prefix: "ROCKET_".into(),
            separator: ".".into(),
            parses_values: false,
        }
    }
}

fn literal(code: &str) -> Option<&str> {
    let quote = code.chars().next().filter(|c| "\"'".contains(*c))?;
    let text = code[1..].strip_suffix(quote)?;
    (!text.contains(['\\', quote])).then_some(text)
}

/// The calls that `code` starts with, as in `first(a).second(b)`.
fn chain(mut code: &str) -> Vec<Call<'_>> {
    let mut calls = Vec::new();
    while let Some((call, rest)) = first_call(code) {
        calls.push(call);
        match rest.trim_start().strip_prefix('.') {
            Some(next) => code = next.trim_start(),
            None => break,
        }
    }
    calls
}

fn first_call(code: &str) -> Option<(Call<'_>, &str)> {
    let name_end = code.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')?;
    let (name, rest) = code.split_at(name_end);
    let rest = rest.strip_prefix('(')?;
    let mut depth = 0_usize;
    for (at, c) in rest.char_indices() {
        match c {
            '(' => depth += 1,
            ')' if depth > 0 => depth -= 1,
            ')' => {
                let arguments = &rest[..at];
                return Some((Call { name, arguments }, &rest[at + 1..]));
            }
            _ => {}
        }
    }
    None
}

/// Whether `code`, which follows a source of variables, adds a file before it ends with `end`.
/// That file would win over the variables.
fn adds_file_before(code: &str, end: &str) -> bool {
    let (chain, _) = code.split_once(end).unwrap_or((code, ""));
    let chain = chain.replace(char::is_whitespace, "");
    let is_file = |source: &str| {
        let (path, _) = source.split_once('(').unwrap_or((source, ""));
        path.split("::")
            .any(|name| ["File", "Toml", "Yaml", "Json"].contains(&name))
    };
    ["add_source(", "merge("]
        .iter()
        .any(|call| chain.split(call).skip(1).any(is_file))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(library: Library, code: &str) -> Option<String> {
        let source = Code(vec![(
            PathBuf::new(),
            crate::adopt::comments::without_comments(code),
        )])
        .source(library)?;
        Some(format!("{}A{}B", source.prefix, source.separator))
    }

    #[test]
    fn names_of_config_follow_its_three_options_or_are_unknown() {
        #[rustfmt::skip]
        let cases = [
            (r#"Environment::with_prefix("app")"#, Some("APP_A.B")),
            (r#"Environment::with_prefix("APP").separator("__")"#, Some("APP__A__B")),
            ("Environment::with_prefix(\"APP\") // why\n .prefix_separator(\"_\")\n .separator(\"__\"),", Some("APP_A__B")),
            (r#"b.add_source(config::Environment::default())"#, Some("A.B")),
            (r#"const P: &str = "SHOP"; Environment::with_prefix(P)"#, Some("SHOP_A.B")),
            (r#"b.add_source(Environment::with_prefix("APP")).add_source(config::File::with_name("a")).build()"#, None),
            (r#"/* Environment::with_prefix("OLD") */ b // Environment::with_prefix("OLD")"#, None),
            (r#"let stage = Environment::default();"#, None),
            (r#"Environment::with_prefix(&name())"#, None),
            (r#"Environment::with_prefix("APP").keep_prefix(true)"#, None),
            (r#"Environment::with_prefix("APP").try_parsing(true).list_separator(",")"#, None),
            (r#"let e = Environment::with_prefix("APP"); e.separator("__")"#, None),
        ];
        for (code, expected) in cases {
            assert_eq!(names(Library::Config, code).as_deref(), expected, "{code}");
        }
    }

    #[test]
    fn names_of_figment_follow_its_prefix_and_split_or_are_unknown() {
        #[rustfmt::skip]
        let cases = [
            (r#"Env::prefixed("APP_")"#, Some("APP_A.B")),
            (r#"Env::prefixed("APP_").split("__").global()"#, Some("APP_A__B")),
            (r#"Env::raw().split("__")"#, Some("A__B")),
            (r#"Env::raw().only(&["PORT"])"#, None),
            (r#"Env::prefixed("APP_").map(|key| key.as_str().replace("__", ".").into())"#, None),
            (r#"f.merge(Env::prefixed("APP_")).merge(Toml::file("a")).extract()"#, None),
            (r#"f.merge(Toml::file("a")).join(Env::prefixed("APP_")).extract()"#, None),
            (r#"env_logger::Env::default()"#, None),
        ];
        for (code, expected) in cases {
            assert_eq!(names(Library::Figment, code).as_deref(), expected, "{code}");
        }
    }
}
