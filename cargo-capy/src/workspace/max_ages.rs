//! Which limits on the age of values hold in a project.

use capy_core::workspace::{MaxAges, Section};
use capy_core::{EnvName, Name};

use super::Project;

impl Project {
    /// The limits for `env`. The root's hold in every project, since several often have the same key,
    /// and a project's own win over them.
    pub(crate) fn max_ages(&self, env: &EnvName) -> MaxAges {
        let root = self.projects.first();
        let mut limits = root.map(|root| root.max_ages(env)).unwrap_or_default();
        limits.extend(self.settings.max_ages(env));
        limits
    }

    /// A warning for each limit in this project's own table that applies to nothing, as a misspelt one does.
    pub(crate) fn idle_max_ages(&self) -> Vec<String> {
        let mut idle = self.settings.names_with_max_age();
        if idle.is_empty() {
            return Vec::new();
        }
        let reached = if self.is_root() {
            self.all()
        } else {
            vec![self.clone()]
        };
        for project in reached {
            // A lockfile that cannot be read may have any name, and its own project reports the fault.
            let Ok(loaded) = project.settled_lockfile() else {
                return Vec::new();
            };
            for (env, section) in loaded.lockfile.live_sections() {
                idle.retain(|(only, name)| !applies(*only, name, env, section));
            }
        }

        let mut warnings = Vec::new();
        for (only, name) in idle {
            let place = only.map_or("any environment", EnvName::as_str);
            warnings.push(format!(
                "Cargo.toml has a `max-age` for {name}, which is not in {place} in {}",
                self.shown("capy.lock")
            ));
        }
        warnings
    }
}

fn applies(only: Option<&EnvName>, name: &Name, env: &EnvName, section: &Section) -> bool {
    only.is_none_or(|only| only == env) && section.entries().contains_key(name)
}
