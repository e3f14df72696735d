//! Which version of the settings has which keys, and how each treats `public` values.

use super::Manifest;
use super::toml::{Node, children_of};
use crate::Result;

const VERSION_1_KEYS: [&str; 6] = ["version", "org", "project", "server", "public", "build-env"];
/// These take `version = 2`, which makes a release that does not know them say to upgrade.
const VERSION_2_KEYS: [&str; 3] = ["env", "projects", "exempt"];
pub(super) const PROJECTS_VERSION: i64 = 2;
/// These take `version = 3`, in any project's table.
pub(super) const VERSION_3_KEYS: [&str; 2] = ["never-secret", "templates"];
/// A workspace with a guarded environment has at least this version too.
pub(super) const GUARDS_VERSION: i64 = 3;
/// From this version on, no `public` name shows a value that may be a secret. An earlier release
/// would write any value under such a name in plaintext.
pub(super) const JUDGED_VERSION: i64 = 4;
/// It adds `max-age` and `judge-public`.
pub(super) const AGES_VERSION: i64 = 5;
const NEWEST_VERSION: i64 = AGES_VERSION;
/// It may stand in the table of any project or environment.
pub(super) const MAX_AGE: &str = "max-age";
/// It says in so many words what the step to [`JUDGED_VERSION`] says, so that nobody takes that step
/// unawares on the way to a later version.
pub(super) const JUDGE_PUBLIC: &str = "judge-public";

/// Refuses each of `keys`, which are of a later `version` than the settings say.
fn refuse_keys(table: Node<'_>, keys: &[&str], version: i64) -> Result<()> {
    let Some(setting) = keys.iter().find_map(|key| table.get(key)) else {
        return Ok(());
    };
    let cause = format!(
        "`{}` is a setting that older releases do not know",
        setting.key
    );
    let help = format!("put `version = {version}` in Capy's table, so that those say to upgrade");
    Err(setting.error(cause).with_help(help))
}

/// The root's table, and those of each project and environment in it.
fn tables_in(root: Node<'_>) -> Result<Vec<Node<'_>>> {
    let mut tables = Vec::new();
    for project in children_of(root.get("projects"))?.chain([root]) {
        tables.push(project);
        tables.extend(children_of(project.get("env"))?);
    }
    Ok(tables)
}

impl Manifest {
    /// Capy's table under `owner`, once its version is known and has all of its keys.
    pub(super) fn checked_table(&self, owner: &str) -> Result<Option<Node<'_>>> {
        let Some(table) = self.capy(owner) else {
            return Ok(None);
        };
        let version = table.known_version("Capy's metadata", NEWEST_VERSION)?;
        let owners_keys: &[&str] = if owner == "package" {
            &["secrets"]
        } else {
            &[]
        };
        table.only(
            &[
                &VERSION_1_KEYS[..],
                &VERSION_2_KEYS,
                &VERSION_3_KEYS,
                &[MAX_AGE, JUDGE_PUBLIC],
                owners_keys,
            ]
            .concat(),
        )?;
        if version < AGES_VERSION {
            self.refuse_age_keys(table)?;
        }
        if version < PROJECTS_VERSION {
            refuse_keys(table, &VERSION_2_KEYS, PROJECTS_VERSION)?;
        }
        if version < GUARDS_VERSION {
            for project in children_of(table.get("projects"))?.chain([table]) {
                refuse_keys(project, &VERSION_3_KEYS, GUARDS_VERSION)?;
            }
        }
        Ok(Some(table))
    }

    fn settings_version(&self) -> Result<i64> {
        match self.capy(self.settings_owner_of_org()) {
            Some(table) => table.known_version("Capy's metadata", NEWEST_VERSION),
            None => Ok(1),
        }
    }

    /// The table that has `org`, if either has.
    fn settings_owner_of_org(&self) -> &'static str {
        let is_in_package = self
            .capy("package")
            .is_some_and(|table| table.get("org").is_some());
        if is_in_package {
            "package"
        } else {
            "workspace"
        }
    }

    /// Whether a `public` name hides a secret even if that was readable before it was judged.
    pub(super) fn judges_every_value(&self) -> Result<bool> {
        if let Some(choice) = self.setting(JUDGE_PUBLIC)? {
            return choice.boolean();
        }
        let version = self.settings_version()?;
        // Nothing shows which version these settings had before, so either default would change
        // somebody's working copies.
        if version >= AGES_VERSION {
            if let Some(list) = self.first_public_list()? {
                let cause =
                    format!("from version {AGES_VERSION} on, `public` needs `{JUDGE_PUBLIC}`");
                return Err(list.error(cause).with_help(
                    "put `judge-public = true` in Capy's table to encrypt every secret under a public name, as version 4 does; or `judge-public = false` to keep those readable that already are, as earlier versions do",
                ));
            }
        }
        Ok(version >= JUDGED_VERSION)
    }

    fn first_public_list(&self) -> Result<Option<Node<'_>>> {
        let mut tables = Vec::new();
        for root in [self.capy("workspace"), self.capy("package")]
            .into_iter()
            .flatten()
        {
            tables.extend(tables_in(root)?);
        }
        let mut lists = tables.into_iter().filter_map(|table| table.get("public"));
        Ok(lists.find(|list| list.texts().is_ok_and(|names| !names.is_empty())))
    }

    /// Refuses the keys of [`AGES_VERSION`], with the lines that allow them and change nothing else.
    fn refuse_age_keys(&self, root: Node<'_>) -> Result<()> {
        for table in tables_in(root)? {
            let Err(refusal) = refuse_keys(table, &[MAX_AGE, JUDGE_PUBLIC], AGES_VERSION) else {
                continue;
            };
            if self.first_public_list()?.is_none() || root.get(JUDGE_PUBLIC).is_some() {
                return Err(refusal);
            }
            let judges = self.settings_version()? >= JUDGED_VERSION;
            let help = format!(
                "{}, and `{JUDGE_PUBLIC} = {judges}`, which treats `public` values as they are treated now",
                refusal.help()
            );
            return Err(refusal.with_help(help));
        }
        Ok(())
    }
}
