//! Reads the manifests and the lockfile, and finds all that is wrong with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use capy_core::dotenv::Document;
use capy_core::text::read_file;
use capy_core::workspace::{
    Declarations, LOCKFILE, Location, Lockfile, MAX_LOCKFILE_BYTES, Needs, Section, Settings,
    field_name,
};
use capy_core::{EnvName, MAX_FILE_BYTES, Result, did_you_mean};

use crate::report::Report;

/// The most names that a warning of unsynced plaintext lists.
const MAX_NAMES_SHOWN: usize = 10;

/// What `build.rs` chose.
pub(crate) struct Choices<'a> {
    /// The environments to embed, or `None` for all.
    pub(crate) environments: Option<&'a [String]>,
    /// The environments that must have every required secret.
    pub(crate) required: &'a [String],
}

impl Choices<'_> {
    /// Every environment that `build.rs` names, to embed it or to require it.
    fn named(&self) -> impl Iterator<Item = &String> {
        self.environments.into_iter().flatten().chain(self.required)
    }

    fn embeds(&self, env: &EnvName) -> bool {
        self.environments.is_none() || self.named().any(|name| name == env.as_str())
    }

    fn requires(&self, env: &EnvName) -> bool {
        self.required.iter().any(|name| name == env.as_str())
    }
}

/// What there is to generate. After an error it holds as much as could be read.
#[derive(Default)]
pub(crate) struct Package {
    /// The settings of the project that the package lies in.
    pub(crate) settings: Option<Settings>,
    pub(crate) secrets: Declarations,
    pub(crate) sections: BTreeMap<EnvName, Section>,
}

pub(crate) fn package(dir: &Path, choices: &Choices<'_>, report: &mut Report) -> Package {
    let mut package = Package::default();
    if let Err(error) = package.read(dir, choices, report) {
        report.fail_with(&error);
    }
    // Two names that make one field are already reported. Only the first is kept, so that the
    // generated code does not fail with a second error.
    let mut fields = BTreeSet::new();
    package
        .secrets
        .retain(|name, _| fields.insert(field_name(name)));
    package
}

impl Package {
    fn read(&mut self, dir: &Path, choices: &Choices<'_>, report: &mut Report) -> Result<()> {
        let manifest = dir.join("Cargo.toml");
        report.watch(&manifest);
        let location = Location::of_manifest(&manifest)?;
        report.watch(location.root.path());
        let declared = location.nearest().declarations()?;
        self.secrets = declared.clone().unwrap_or_default();

        let projects = location.root.projects()?;
        let settings = Settings::nearest(&projects, location.nearest().dir())?;
        let project_dir = settings.map_or(location.root.dir(), |settings| &settings.dir);
        let lockfile_path = project_dir.join(LOCKFILE);
        self.settings = settings.cloned();
        // A workspace member is packaged without the workspace's settings and lockfile.
        if location.root.is_packaged() && (settings.is_none() || !lockfile_path.exists()) {
            match declared {
                Some(_) => report.warn("this package has no capy.lock, so its secrets must come from the process's environment"),
                None => report.fail("this package has no capy.lock; list its secrets under [package.metadata.capy.secrets]"),
            }
            report_clashes(&Needs::new(declared, &self.sections), report);
            return Ok(());
        }

        report.watch(&lockfile_path);
        let in_lockfile = |error: capy_core::Error| error.in_file(lockfile_path.display());
        let bytes = read_file(&lockfile_path, MAX_LOCKFILE_BYTES).map_err(in_lockfile)?;
        let (Some(settings), Some(bytes)) = (settings, bytes) else {
            report.fail(format_args!("Capy is not set up in {}, or capy.lock is missing; run `cargo capy sync`, and commit capy.lock", project_dir.display()));
            return Ok(());
        };
        let lockfile = Lockfile::parse(&bytes).map_err(in_lockfile)?;
        lockfile.check_belongs_to(settings).map_err(in_lockfile)?;
        self.sections = chosen(lockfile.into_live_sections(), choices, report);

        // The working copy of `dev` is checked last, and even if `dev` is not embedded.
        for env in self.sections.keys().filter(|env| !env.is_dev()) {
            warn_of_plaintext(location.root.dir(), settings, env, report);
        }
        warn_of_plaintext(location.root.dir(), settings, &EnvName::dev(), report);

        let needs = Needs::new(declared, &self.sections);
        report_clashes(&needs, report);
        report_gaps(&needs, choices, report);
        for mismatch in needs.mismatches() {
            report.fail_with(&mismatch);
        }
        if let Some(left_out) = needs.left_out() {
            report.warn_with(&left_out);
        }
        self.secrets = needs.secrets().clone();
        Ok(())
    }
}

fn report_clashes(needs: &Needs<'_>, report: &mut Report) {
    for clash in needs.clashes() {
        report.fail_with(&clash);
    }
}

/// Fails for a required secret that is missing from every environment, or from one that `build.rs`
/// requires. Any other gap is a warning.
fn report_gaps(needs: &Needs<'_>, choices: &Choices<'_>, report: &mut Report) {
    for gap in needs.gaps() {
        let is_in_required_env = gap.lacking.iter().any(|env| choices.requires(env));
        if !gap.is_optional && (gap.is_missing_everywhere || is_in_required_env) {
            report.fail_with(&gap.error);
        } else {
            report.warn_with(&gap.error);
        }
    }
}

/// The sections to embed. It fails the build for each environment that `build.rs` names in vain.
fn chosen(
    mut sections: BTreeMap<EnvName, Section>,
    choices: &Choices<'_>,
    report: &mut Report,
) -> BTreeMap<EnvName, Section> {
    for name in choices.named() {
        if !sections.keys().any(|env| env.as_str() == name) {
            let guess = did_you_mean(name, sections.keys().map(EnvName::as_str));
            report.fail(format_args!("build.rs names the environment {name}, which capy.lock lacks; {guess}run `cargo capy sync`, or `cargo capy env add {name}`"));
        }
    }
    sections.retain(|env, _| choices.embeds(env));
    sections
}

/// Warns of values in `env`'s working copy that were not synced, since the build embeds only the lockfile's.
fn warn_of_plaintext(workspace: &Path, settings: &Settings, env: &EnvName, report: &Report) {
    let file = settings.file(env);
    let path = settings.dir.join(&file);
    let Ok(Some(bytes)) = read_file(&path, MAX_FILE_BYTES) else {
        return;
    };
    report.watch(&path);
    let document = match Document::parse(&bytes) {
        Ok(document) => document,
        Err(error) => {
            let error = error.in_file(&file);
            report.warn(format_args!("{error}; the build uses capy.lock"));
            return;
        }
    };
    // A file that Capy has never touched is a contributor's own, and the program will read it.
    let base = workspace.join(format!(".capy/{}.{env}.json", settings.project));
    if !document.has_snippets() && !base.exists() {
        return;
    }
    let unsynced = document
        .plaintext()
        .filter(|(name, _)| !settings.is_public(env, name));
    let mut names: Vec<&str> = unsynced.map(|(name, _)| name.as_str()).collect();
    if names.is_empty() {
        return;
    }
    let more = if names.len() > MAX_NAMES_SHOWN {
        " and more"
    } else {
        ""
    };
    names.truncate(MAX_NAMES_SHOWN);
    let names = names.join(", ");
    report.warn(format_args!(
        "{file} holds unsynced plaintext, which is not embedded: {names}{more}; run `cargo capy sync`"
    ));
}
