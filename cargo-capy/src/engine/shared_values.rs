//! Finds the other places in a workspace where a name holds the secret that is being replaced.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use capy_core::{Content, EnvName, Name, Value};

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
    /// Those that stay, although the origin has had their value too.
    pub(crate) earlier: Vec<Place>,
    pub(crate) different: Vec<Place>,
    /// Those that this command may not open, each with the reason.
    pub(crate) unchecked: Vec<(Place, &'static str)>,
    /// Those that it should be able to open, and could not.
    pub(crate) failed: Vec<(String, Error)>,
}

/// Whether equal values show that one secret was put in two places. They do not for a placeholder
/// or a stock password, where production's key would replace dev's `changeme`, or for a template,
/// whose text means something else in each environment.
fn can_be_shared(name: &Name, value: &Value) -> bool {
    let text = match value.content() {
        Content::Literal(text) => text,
        Content::Template(_) => return false,
        Content::File(_) => return true,
    };
    let is_stand_in =
        secrecy::is_placeholder(text) || (secrecy::may_name_secret(name) && secrecy::is_weak(text));
    !text.trim().is_empty() && (!is_stand_in || secrecy::is_real_secret(name, text))
}

/// The value of one name in each of an environment's latest revisions, newest first.
pub(crate) struct Past(Vec<(u32, Option<Value>)>);

/// The values that a search looks for.
pub(crate) struct Sought<'a> {
    pub(crate) name: &'a Name,
    pub(crate) new: &'a Value,
    /// Those whose copies are to change.
    pub(crate) replaced: Vec<Value>,
    /// The others that the origin has had.
    earlier: Vec<Value>,
}

impl Past {
    /// Reads up to `most` revisions, as far as this member has their keys.
    pub(crate) fn read(
        origin: &Place,
        access: &UnlockedOrg,
        name: &Name,
        most: usize,
    ) -> Result<Self> {
        let head = history::head(&origin.project, access, &origin.env)?;
        let history = History::up_to(access, head.revision())?;
        let mut steps = Vec::new();
        for revision in history.chain.iter().rev().take(most) {
            let Some(verified) = history.open(revision)? else {
                break;
            };
            steps.push((
                revision.seq,
                verified.variables().values().get(name).cloned(),
            ));
        }
        Ok(Self(steps))
    }

    /// The number of the newest revision.
    pub(crate) fn newest(&self) -> u32 {
        self.0.first().map_or(0, |(seq, _)| *seq)
    }

    /// The newest revision that has another value than `value`, or none.
    pub(crate) fn last_without(&self, value: &Value) -> Option<u32> {
        let mut steps = self.0.iter();
        steps
            .find(|(_, held)| held.as_ref() != Some(value))
            .map(|(seq, _)| *seq)
    }

    /// Whether the value is known to have stayed the same through these revisions.
    pub(crate) fn is_steady(&self, seqs: RangeInclusive<u32>) -> bool {
        let Some((_, first)) = self.0.iter().find(|(seq, _)| seq == seqs.start()) else {
            return false;
        };
        self.0
            .iter()
            .all(|(seq, held)| !seqs.contains(seq) || held == first)
    }

    /// Takes the values from revision `since` on as those that `new` replaces.
    pub(crate) fn sought<'a>(&self, name: &'a Name, new: &'a Value, since: u32) -> Sought<'a> {
        let mut sought = Sought {
            name,
            new,
            replaced: Vec::new(),
            earlier: Vec::new(),
        };
        for (seq, value) in &self.0 {
            match value {
                Some(value) if value == new => {}
                Some(value) if *seq >= since && can_be_shared(name, value) => {
                    sought.replaced.push(value.clone())
                }
                Some(value) => sought.earlier.push(value.clone()),
                None => {}
            }
        }
        sought
    }
}

/// Looks at every environment of the workspace that the server has, but `origin`.
pub(crate) fn find(origin: &Place, access: &UnlockedOrg, sought: &Sought<'_>) -> Result<Copies> {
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
                .is_none_or(|section| section.entries().contains_key(sought.name));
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
                None => copies.look_at(place, access, sought),
            }
        }
    }
    Ok(copies)
}

impl Copies {
    fn look_at(&mut self, place: Place, access: &UnlockedOrg, sought: &Sought<'_>) {
        let present = match history::present(&place.project, access, &place.env) {
            Ok(Some(present)) => present,
            Ok(None) => return,
            Err(failure) => return self.failed.push((place.label(), failure)),
        };
        let Some(value) = present.head.variables().values().get(sought.name) else {
            return;
        };
        if sought.replaced.contains(value) || (value == sought.new && !present.is_in_lockfile) {
            self.same.push((place, value.clone()));
        } else if sought.earlier.contains(value) {
            self.earlier.push(place);
        } else if value != sought.new {
            self.different.push(place);
        }
    }
}
