//! `[workspace.metadata.capy]`, or `[package.metadata.capy]` in a lone package.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::max_age::{self, MaxAges};
use super::root::normalize;
use super::toml::{Node, children_of};
use super::versions::{MAX_AGE, VERSION_3_KEYS};
use super::{LOCKFILE, Lockfile, MAX_LOCKFILE_BYTES, Manifest};
use crate::gather::gather;
use crate::text::read_file;
use crate::{EnvName, Error, Name, OrgId, ProjectId, Result};

/// One project's settings. A workspace has one project in its root, and one in each listed folder.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The team.
    pub org: OrgId,
    /// This project within it.
    pub project: ProjectId,
    /// The server's URL as written, or `None` in local mode.
    pub server: Option<String>,
    /// Its folder, from the workspace's root and with `/` between the parts. The root's is empty.
    pub folder: String,
    /// Its folder, as an absolute path.
    pub dir: PathBuf,
    /// Whether a `public` name hides a secret even if that was readable before it was judged.
    pub judges_every_value: bool,
    /// The names that stay readable in every environment, whatever they hold.
    pub never_secret: BTreeSet<Name>,
    /// The files that are named like personal ones, and are only templates.
    pub templates: BTreeSet<String>,
    /// What holds in every environment.
    every_env: EnvSettings,
    envs: BTreeMap<EnvName, EnvSettings>,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
struct EnvSettings {
    public: Option<BTreeSet<Name>>,
    build_env: Option<BTreeSet<Name>>,
    file: Option<String>,
    max_ages: MaxAges,
}

impl Settings {
    /// The settings that apply to `env`: those of every environment, and then its own.
    fn applying_to(&self, env: &EnvName) -> impl Iterator<Item = &EnvSettings> {
        [&self.every_env].into_iter().chain(self.envs.get(env))
    }

    /// Whether this variable may stay readable in `env`'s working copy.
    pub fn is_public(&self, env: &EnvName, name: &Name) -> bool {
        self.never_secret.contains(name)
            || self
                .applying_to(env)
                .flat_map(|settings| &settings.public)
                .any(|names| names.contains(name))
    }

    /// The variables that stay readable in `env`'s working copy.
    pub fn public(&self, env: &EnvName) -> BTreeSet<Name> {
        let listed = self.applying_to(env).flat_map(|settings| &settings.public);
        gather(listed.flatten().chain(&self.never_secret).cloned())
    }

    /// The variables that stay readable in every environment.
    #[cfg(feature = "client")]
    pub fn always_public(&self) -> BTreeSet<Name> {
        self.every_env
            .public
            .iter()
            .flatten()
            .chain(&self.never_secret)
            .cloned()
            .collect()
    }

    /// Whether `env` has a `public` list of its own, even an empty one.
    pub fn has_own_public(&self, env: &EnvName) -> bool {
        self.envs.get(env).is_some_and(|own| own.public.is_some())
    }

    /// The variables of `env` that builds may see.
    #[cfg(feature = "client")]
    pub fn build_env(&self, env: &EnvName) -> BTreeSet<Name> {
        self.applying_to(env)
            .flat_map(|settings| &settings.build_env)
            .flatten()
            .cloned()
            .collect()
    }

    /// The limits that this project's own table sets for `env`.
    #[cfg(feature = "client")]
    pub fn max_ages(&self, env: &EnvName) -> MaxAges {
        self.applying_to(env)
            .flat_map(|settings| settings.max_ages.clone())
            .collect()
    }

    /// Each name with a limit in this project's own table, with the environment if it is for only one.
    pub fn names_with_max_age(&self) -> Vec<(Option<&EnvName>, &Name)> {
        let mut names = Vec::from_iter(self.every_env.max_ages.keys().map(|name| (None, name)));
        for (env, own) in &self.envs {
            names.extend(own.max_ages.keys().map(|name| (Some(env), name)));
        }
        names
    }

    /// The path of `env`'s working copy, from the project's folder. It is not yet checked.
    pub fn file(&self, env: &EnvName) -> String {
        self.envs
            .get(env)
            .and_then(|own| own.file.clone())
            .unwrap_or_else(|| env.default_file())
    }

    /// The files of personal values for `env`, of which the later win.
    pub fn override_files(&self, env: &EnvName) -> Vec<String> {
        let mut files = Vec::from(env.override_files());
        files.retain(|file| !self.templates.contains(file));
        files
    }

    /// The environments that have settings of their own.
    pub fn named_envs(&self) -> impl Iterator<Item = &EnvName> {
        self.envs.keys()
    }

    /// The project whose folder is nearest above `dir`, or else the root's, which is the first.
    pub fn nearest<'a>(projects: &'a [Self], dir: &Path) -> Result<Option<&'a Self>> {
        let above = projects
            .iter()
            .filter(|project| dir.starts_with(&project.dir));
        let Some(found) = above.max_by_key(|project| project.dir.components().count()) else {
            return Ok(projects.first());
        };
        let listed = &projects[1..];
        if !listed.is_empty() {
            for between in dir.ancestors().take_while(|dir| *dir != found.dir) {
                refuse_moved_project(between, listed)?;
            }
        }
        Ok(Some(found))
    }
}

/// Fails if `dir`, which is no project's folder, holds the lockfile of one of the `listed` projects.
/// A folder that was moved without its setting would otherwise get the values of the project above it.
fn refuse_moved_project(dir: &Path, listed: &[Settings]) -> Result<()> {
    let path = dir.join(LOCKFILE);
    let Ok(Some(bytes)) = read_file(&path, MAX_LOCKFILE_BYTES) else {
        return Ok(());
    };
    let Ok(lockfile) = Lockfile::parse(&bytes) else {
        return Ok(());
    };
    let Some(owner) = listed
        .iter()
        .find(|settings| settings.project == lockfile.project)
    else {
        return Ok(());
    };
    let cause = format!(
        "this is the lock of the project that Cargo.toml lists in {}",
        owner.folder
    );
    let help = "if the folder was moved, change its name under `projects`; if it was copied, move this lock and its .env aside";
    Err(Error::invalid(cause, help).in_file(path.display()))
}

/// Looks up a key in one project's settings. For the root's project, that searches two tables and can fail.
type Getter<'a, 'n> = &'a dyn Fn(&str) -> Result<Option<Node<'n>>>;

impl EnvSettings {
    fn parse(get: Getter<'_, '_>) -> Result<Self> {
        let mut settings = Self::default();
        if let Some(list) = get("public")? {
            settings.public = Some(parse_names(list)?);
        }
        if let Some(list) = get("build-env")? {
            settings.build_env = Some(parse_names(list)?);
        }
        if let Some(file) = get("file")? {
            settings.file = Some(relative_path(file, file.text()?)?);
        }
        settings.max_ages = max_age::parse_table(get(MAX_AGE)?)?;
        Ok(settings)
    }

    /// Reads the table of each environment under `env`.
    fn parse_each(get: Getter<'_, '_>) -> Result<BTreeMap<EnvName, Self>> {
        let mut envs = BTreeMap::new();
        for table in children_of(get("env")?)? {
            table.only(&["public", "build-env", "file", MAX_AGE])?;
            let env = table.parse_key()?;
            let settings = Self::parse(&|key| Ok(table.get(key)))?;
            envs.insert(env, settings);
        }
        Ok(envs)
    }
}

fn parse_never_secret(get: Getter<'_, '_>) -> Result<BTreeSet<Name>> {
    get("never-secret")?.map_or(Ok(BTreeSet::new()), parse_names)
}

fn parse_templates(get: Getter<'_, '_>) -> Result<BTreeSet<String>> {
    let Some(list) = get("templates")? else {
        return Ok(BTreeSet::new());
    };
    let files = list.texts()?;
    let is_personal =
        |file: &&str| file.starts_with(".env.") && file.ends_with(".local") && !file.contains('/');
    if !files.iter().all(is_personal) {
        return Err(list.error("this lists only files such as `.env.local` and `.env.dev.local`"));
    }
    Ok(gather(files.into_iter().map(str::to_owned)))
}

fn parse_names(list: Node<'_>) -> Result<BTreeSet<Name>> {
    let mut names = BTreeSet::new();
    for name in list.texts()? {
        names.insert(name.parse().map_err(|error| list.place(error))?);
    }
    Ok(names)
}

/// Allows only one spelling for each path, so that two settings cannot name one place unnoticed.
fn relative_path(node: Node<'_>, text: &str) -> Result<String> {
    let mut parts = text.split('/').skip_while(|part| *part == "..");
    let has_odd_part = parts.any(|part| ["", ".", ".."].contains(&part));
    let has_odd_character = text.contains(|c: char| c.is_control() || c == '\\' || c == ':');
    if has_odd_part || has_odd_character {
        return Err(node.error(
            "this must be a relative path such as `crates/api` or `../.env`, with `/` only between its parts and `..` only at its start",
        ));
    }
    Ok(text.to_owned())
}

impl Manifest {
    /// The settings of the root's project, or `None` before `cargo capy init`.
    pub fn settings(&self) -> Result<Option<Settings>> {
        Ok(self.projects()?.into_iter().next())
    }

    /// The workspace's projects, with the root's first. There are none before `cargo capy init`.
    pub fn projects(&self) -> Result<Vec<Settings>> {
        self.parse_projects()
            .map_err(|error| error.in_file(self.path().display()))
    }

    /// The patterns, as in `.gitignore`, of the paths that `adopt` and `scan` leave alone.
    pub fn exempt(&self) -> Result<Vec<&str>> {
        let in_file = |error: Error| error.in_file(self.path().display());
        match self.setting("exempt").map_err(in_file)? {
            Some(list) => list.texts().map_err(in_file),
            None => Ok(Vec::new()),
        }
    }

    /// The `server` that was written by hand before `cargo capy init`, if any.
    pub fn preset_server(&self) -> Option<&str> {
        let server = self.setting("server").ok().flatten()?;
        server.text().ok()
    }

    /// A setting of the root's project, from the workspace's table or the package's. Both are read,
    /// since a lone package that grows a `[workspace]` table keeps its settings where they were.
    pub(super) fn setting(&self, key: &str) -> Result<Option<Node<'_>>> {
        let of_workspace = self.capy("workspace").and_then(|table| table.get(key));
        let of_package = self.capy("package").and_then(|table| table.get(key));
        match (of_workspace, of_package) {
            (Some(_), Some(repeated)) if key != "version" => Err(repeated.error(format!(
                "`{key}` is set for both the workspace and the package"
            ))),
            _ => Ok(of_workspace.or(of_package)),
        }
    }

    fn parse_projects(&self) -> Result<Vec<Settings>> {
        self.checked_table("workspace")?;
        self.checked_table("package")?;
        let Some(root) = self.parse_root_project()? else {
            return Ok(Vec::new());
        };
        let mut projects = vec![root];
        for node in children_of(self.setting("projects")?)? {
            let listed = self.parse_listed_project(node, &projects[0])?;
            let is_repeated = projects
                .iter()
                .any(|other| other.project == listed.project || other.dir == listed.dir);
            if is_repeated {
                return Err(node
                    .error("this project has the id or the folder of another")
                    .with_help("delete its table; `cargo capy adopt` gives a folder its own"));
            }
            projects.push(listed);
        }
        Ok(projects)
    }

    fn parse_root_project(&self) -> Result<Option<Settings>> {
        let get = |key: &str| self.setting(key);
        let every_env = EnvSettings::parse(&get)?;
        let envs = EnvSettings::parse_each(&get)?;
        let server = match get("server")? {
            Some(server) => Some(server.text()?.to_owned()),
            None => None,
        };
        match (get("org")?, get("project")?) {
            (Some(org), Some(project)) => Ok(Some(Settings {
                org: org.parse()?,
                project: project.parse()?,
                server,
                folder: String::new(),
                dir: self.dir().to_owned(),
                judges_every_value: self.judges_every_value()?,
                never_secret: parse_never_secret(&get)?,
                templates: parse_templates(&get)?,
                every_env,
                envs,
            })),
            (Some(org), None) => Err(org.error("`org` is set, but `project` is missing")),
            (None, Some(project)) => Err(project.error("`project` is set, but `org` is missing")),
            (None, None) => Ok(None),
        }
    }

    /// Reads one table under `projects`. Its org and its server are those of the `root` project.
    fn parse_listed_project(&self, node: Node<'_>, root: &Settings) -> Result<Settings> {
        node.only(
            &[
                &["project", "public", "build-env", "env", MAX_AGE][..],
                &VERSION_3_KEYS,
            ]
            .concat(),
        )?;
        let folder = relative_path(node, node.key)?;
        let get = |key: &str| Ok(node.get(key));
        Ok(Settings {
            org: root.org.clone(),
            project: node.required("project")?.parse()?,
            server: root.server.clone(),
            dir: normalize(&self.dir().join(&folder)),
            folder,
            judges_every_value: root.judges_every_value,
            never_secret: parse_never_secret(&get)?,
            templates: parse_templates(&get)?,
            every_env: EnvSettings::parse(&get)?,
            envs: EnvSettings::parse_each(&get)?,
        })
    }
}
