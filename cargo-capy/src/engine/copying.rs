//! Reads the values that are to be copied from one environment of a project to another.

use capy_core::{EnvName, Name, Value, Values, did_you_mean};

use crate::engine::history;
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::workspace::Project;

/// The server's newest values of the environment that is copied from.
pub(crate) struct Original {
    pub(crate) env: EnvName,
    /// Those that are copied. A template stays a template.
    pub(crate) values: Values,
    /// Every name there, whether or not it is copied.
    names: Vec<Name>,
}

impl Original {
    /// Takes an approval if `source` is guarded.
    pub(crate) fn read(
        project: &Project,
        access: &UnlockedOrg,
        source: &EnvName,
        destination: &EnvName,
    ) -> Result<Self> {
        if source == destination {
            return Err(Error::usage(
                format!("this would copy {source} to itself"),
                "name the environment that gets the copy, with --env",
            ));
        }
        Self::read_own(project, access, source)
    }

    /// Like [`Original::read`], where the destination may be the source itself.
    pub(crate) fn read_own(
        project: &Project,
        access: &UnlockedOrg,
        source: &EnvName,
    ) -> Result<Self> {
        let head = history::head(project, access, source)?;
        if head.revision().removed {
            return Err(Error::failed(
                format!("{source} was removed, so it has nothing to copy"),
                "`cargo capy env list` shows the environments",
            ));
        }
        let values = head.variables().values().clone();
        Ok(Self {
            env: source.clone(),
            names: values.keys().cloned().collect(),
            values,
        })
    }

    /// Keeps only `name`, which must be there.
    pub(crate) fn only(mut self, name: &Name) -> Result<Self> {
        self.values.retain(|other, _| other == name);
        if self.values.is_empty() {
            let guess = did_you_mean(name.as_str(), self.names.iter().map(Name::as_str));
            return Err(Error::failed(
                format!("{} has no variable named {name}", self.env),
                format!(
                    "{guess}`cargo capy list --env {}` shows the names",
                    self.env
                ),
            ));
        }
        Ok(self)
    }

    /// What the destination holds after the copy. It refuses a reference whose target would stay
    /// behind, since that would then read the environment of whichever process runs.
    pub(crate) fn laid_over(&self, present: &Values, destination: &EnvName) -> Result<Values> {
        let mut result = present.clone();
        result.extend(self.values.clone());
        for (name, value) in &self.values {
            let mut lacking = value.references();
            lacking.retain(|to| !result.contains_key(*to));
            lacking.retain(|to| self.names.iter().any(|name| name.as_str() == *to));
            if !lacking.is_empty() {
                let lacking = text::list(lacking);
                return Err(Error::failed(
                    format!(
                        "{name} refers to {lacking}, which {destination} lacks, so nothing was copied"
                    ),
                    format!("set or copy {lacking} there first"),
                ));
            }
        }
        Ok(result)
    }

    /// The copied names that the source's working copy has changed since its last sync.
    pub(crate) fn unsynced(&self, project: &Project) -> Vec<Name> {
        if project.has_seen_guard(&self.env) {
            return Vec::new();
        }
        let Ok(copy) = project.working_copy(&self.env) else {
            return Vec::new();
        };
        let is_edited = |(name, value): &(&Name, &Value)| {
            self.values
                .get(*name)
                .is_some_and(|synced| synced != *value)
        };
        copy.plaintext()
            .filter(is_edited)
            .map(|(name, _)| name.clone())
            .collect()
    }
}
