//! Finds the other places in a workspace where a name holds the secret that is being replaced.

use std::collections::BTreeSet;

use capy_core::{Content, EnvName, Name, Value, VerifiedRevision};

use crate::engine::history::{self, History};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::secrecy;
use crate::workspace::Project;

/// One environment of one project.
pub(crate) struct Place {
    pub(crate) project: Project,
    pub(crate) env: EnvName,
}

impl Place {
    pub(crate) fn label(&self) -> String {
        self.project.env_label(&self.env)
    }
}

/// What the other places hold under a name.
#[derive(Default)]
pub(crate) struct Copies {
    /// Those that are to change, with what they hold now. One that already has the new value is
    /// among them if its lock does not.
    pub(crate) same: Vec<(Place, Value)>,
    pub(crate) different: Vec<Place>,
    /// Those that this command may not open, each with the reason.
    pub(crate) unchecked: Vec<(Place, &'static str)>,
    /// Those that it should be able to open, and could not.
    pub(crate) failed: Vec<(String, Error)>,
}

/// Whether equal values show that one secret was put in two places. They do not for a placeholder,
/// where production's key would replace dev's `changeme`, or for a template, whose text means
/// something else in each environment.
fn can_be_shared(value: &Value) -> bool {
    match value.content() {
        Content::Literal(text) => !text.trim().is_empty() && !secrecy::is_placeholder(text),
        Content::Template(_) => false,
        Content::File(_) => true,
    }
}

/// How far back an environment's values count as the one that is being replaced.
#[derive(Clone, Copy)]
pub(crate) enum Since {
    /// Back to the revision of this number.
    Revision(u32),
    /// Back to the first value that is not the new one.
    LastChange,
}

/// The values of `name` that `new` replaces, in the history that ends in `head`.
pub(crate) fn replaced(
    access: &UnlockedOrg,
    head: &VerifiedRevision,
    name: &Name,
    new: &Value,
    since: Since,
) -> Result<Vec<Value>> {
    let history = History::up_to(access, head.revision())?;
    let mut replaced = Vec::new();
    for revision in history.chain.iter().rev() {
        let Some(verified) = history.open(revision)? else {
            break;
        };
        let value = verified.variables().values().get(name);
        replaced.extend(
            value
                .filter(|value| *value != new && can_be_shared(value))
                .cloned(),
        );
        let is_far_enough = value != Some(new)
            && match since {
                Since::Revision(seq) => revision.seq <= seq,
                Since::LastChange => true,
            };
        if is_far_enough {
            break;
        }
    }
    Ok(replaced)
}

/// Looks at every environment of the workspace that the server has, but `origin`.
pub(crate) fn find(
    origin: &Place,
    access: &UnlockedOrg,
    name: &Name,
    old: &[Value],
    new: &Value,
) -> Result<Copies> {
    let origin_id = origin.project.env_id(&origin.env);
    let heads = access.client.all_heads(&access.org)?;
    let mut copies = Copies::default();
    for project in origin.project.all() {
        let sections = project
            .settled_lockfile()
            .map(|loaded| loaded.lockfile.into_live_sections());
        let sections = match sections {
            Ok(sections) => sections,
            Err(failure) => {
                copies
                    .failed
                    .push((project.folder_label().to_owned(), failure));
                continue;
            }
        };
        // The server hides what is out of reach, and the lock may lack what is new.
        let own_heads = heads
            .iter()
            .filter(|head| head.env_id.project == project.settings.project && !head.removed);
        let mut envs = BTreeSet::from_iter(own_heads.map(|head| head.env_id.env.clone()));
        envs.extend(sections.keys().cloned());
        for env in envs {
            let id = project.env_id(&env);
            if id == origin_id {
                continue;
            }
            let may_have_name = sections
                .get(&env)
                .is_none_or(|section| section.entries().contains_key(name));
            let place = Place {
                project: project.clone(),
                env,
            };
            // These come first, since opening a guarded environment would ask for an approval.
            let obstacle = if !access.keyring.reaches(&id) {
                Some("you hold no key for it")
            } else if access.guards.shuts_out(&id) {
                Some("it is guarded")
            } else {
                None
            };
            match obstacle {
                Some(why) if may_have_name => copies.unchecked.push((place, why)),
                Some(_) => {}
                None => copies.look_at(place, access, name, old, new),
            }
        }
    }
    Ok(copies)
}

impl Copies {
    fn look_at(
        &mut self,
        place: Place,
        access: &UnlockedOrg,
        name: &Name,
        old: &[Value],
        new: &Value,
    ) {
        let present = match history::present(&place.project, access, &place.env) {
            Ok(Some(present)) => present,
            Ok(None) => return,
            Err(failure) => return self.failed.push((place.label(), failure)),
        };
        let Some(value) = present.head.variables().values().get(name) else {
            return;
        };
        if old.contains(value) || (value == new && !present.is_in_lockfile) {
            self.same.push((place, value.clone()));
        } else if value != new {
            self.different.push(place);
        }
    }
}
