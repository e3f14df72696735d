//! Finds the processes that a program has started.

use std::collections::BTreeMap;
use std::process::Child;

use super::signals;
use crate::sys::WATCHER_COMMAND;

const INIT: i32 = 1;

/// A process. Its time of start tells it from a later one with the same id.
#[derive(Clone, Copy)]
pub(super) struct Process {
    id: i32,
    parent: i32,
    group: i32,
    started: u64,
}

/// The programs that this process starts, with all that they start in turn.
pub(super) struct Family {
    /// What was there before the first program, such as a helper that a script started before it
    /// became this process.
    strangers: Vec<Process>,
}

impl Family {
    pub(super) fn from_now_on() -> Self {
        let everybody = Self {
            strangers: Vec::new(),
        };
        Self {
            strangers: everybody.members(),
        }
    }

    pub(super) fn members(&self) -> Vec<Process> {
        let all = Vec::from_iter(table::ids().into_iter().filter_map(table::living));
        self.members_among(&all, std::process::id().cast_signed())
    }

    fn members_among(&self, all: &[Process], own_id: i32) -> Vec<Process> {
        let mut by_parent: BTreeMap<i32, Vec<Process>> = BTreeMap::new();
        for process in all.iter().filter(|process| process.id != own_id) {
            // Where init takes the orphans, they are known by the group that this process leads.
            let is_own_orphan = process.parent == INIT && process.group == own_id;
            let parent = if is_own_orphan {
                own_id
            } else {
                process.parent
            };
            by_parent.entry(parent).or_default().push(*process);
        }
        let mut found = Vec::new();
        let mut parents = vec![own_id];
        while let Some(parent) = parents.pop() {
            for process in by_parent.remove(&parent).unwrap_or_default() {
                let is_stranger = self.strangers.iter().any(|other| other.is_same(&process));
                if !is_stranger && !process.is_spared() {
                    parents.push(process.id);
                    found.push(process);
                }
            }
        }
        found
    }
}

impl Process {
    pub(super) fn is(&self, child: &Child) -> bool {
        self.id.cast_unsigned() == child.id()
    }

    fn is_same(&self, other: &Self) -> bool {
        self.id == other.id && self.started == other.started
    }

    pub(super) fn is_running(&self) -> bool {
        table::living(self.id).is_some_and(|now| now.is_same(self))
    }

    /// The agent keeps the leases of every command, whichever of them happened to start it. A watcher
    /// has to outlive the owner of its folder.
    pub(super) fn is_spared(&self) -> bool {
        let first_argument = table::first_argument(self.id);
        ["__agent", WATCHER_COMMAND].contains(&first_argument.as_str())
    }

    pub(super) fn send(&self, signal: i32) {
        // The id of a process that has ended may already be another's.
        if self.is_running() {
            signals::send_to(self.id, signal);
        }
    }
}

/// Gives nothing for a process that has ended, or that the system does not show.
pub(super) fn start_time(id: i32) -> Option<u64> {
    if !table::has_own_ids() {
        return None;
    }
    Some(table::living(id)?.started)
}

/// Where there is no `/proc` like Linux's, a program has to stop its own children.
#[cfg(not(target_os = "macos"))]
mod table {
    use super::Process;

    // These are places among the fields of `/proc/PID/stat` that follow the program's name.
    const STATE: usize = 0;
    const PARENT: usize = 1;
    const GROUP: usize = 2;
    const THREADS: usize = 17;
    const START_TIME: usize = 19;

    /// A `/proc` of another namespace has other ids, and a signal to those would hit strangers.
    pub(super) fn has_own_ids() -> bool {
        let own = std::fs::read_link("/proc/self").unwrap_or_default();
        own.as_os_str() == std::process::id().to_string().as_str()
    }

    pub(super) fn ids() -> Vec<i32> {
        if !has_own_ids() {
            return Vec::new();
        }
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect()
    }

    pub(super) fn living(id: i32) -> Option<Process> {
        let stat = std::fs::read(format!("/proc/{id}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let (_, after_name) = stat.rsplit_once(") ")?;
        let fields = Vec::from_iter(after_name.split(' '));
        // A process whose first thread has ended shows as a zombie while its other threads run.
        let is_zombie = fields[STATE] == "Z" && matches!(*fields.get(THREADS)?, "0" | "1");
        if is_zombie {
            return None;
        }
        Some(Process {
            id,
            parent: fields.get(PARENT)?.parse().ok()?,
            group: fields.get(GROUP)?.parse().ok()?,
            started: fields.get(START_TIME)?.parse().ok()?,
        })
    }

    pub(super) fn first_argument(id: i32) -> String {
        let words = std::fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
        let argument = words.split(|byte| *byte == 0).nth(1);
        String::from_utf8_lossy(argument.unwrap_or_default()).into_owned()
    }
}

#[cfg(target_os = "macos")]
#[allow(unsafe_code)]
mod table {
    use libc::{PROC_PIDTBSDINFO, proc_bsdinfo, proc_listallpids, proc_pidinfo};

    use super::Process;

    /// Ids on macOS have at most five digits.
    const MOST_PROCESSES: usize = 100_000;

    pub(super) fn ids() -> Vec<i32> {
        let mut ids = vec![0_i32; MOST_PROCESSES];
        let bytes = size_of_val(&ids[..]) as i32;
        // SAFETY: the call writes at most `bytes` bytes, which is the size of `ids`.
        let count = unsafe { proc_listallpids(ids.as_mut_ptr().cast(), bytes) };
        ids.truncate(count.try_into().unwrap_or(0));
        ids
    }

    /// The call fails for a zombie, and for another user's process.
    pub(super) fn living(id: i32) -> Option<Process> {
        let bytes = size_of::<proc_bsdinfo>() as i32;
        // SAFETY: the structure has only integers, so any bytes are valid.
        let mut about: proc_bsdinfo = unsafe { std::mem::zeroed() };
        // SAFETY: the call writes at most `bytes` bytes, which is the size of `about`.
        let written =
            unsafe { proc_pidinfo(id, PROC_PIDTBSDINFO, 0, (&raw mut about).cast(), bytes) };
        if written != bytes {
            return None;
        }
        Some(Process {
            id,
            parent: about.pbi_ppid.cast_signed(),
            group: about.pbi_pgid.cast_signed(),
            started: about.pbi_start_tvsec * 1_000_000 + about.pbi_start_tvusec,
        })
    }

    /// The agent and a watcher are children of init with a group of their own here, so they are never
    /// found in a family.
    pub(super) fn first_argument(_id: i32) -> String {
        String::new()
    }

    pub(super) fn has_own_ids() -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn grandchild_is_found_and_runs_until_it_is_killed() {
        let mut shell = Command::new("sh");
        shell.args(["-c", "exec 3<&0; cat <&3 & echo $!; wait"]);
        let mut shell = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let _keeps_cat_waiting = shell.stdin.take();
        let printed = BufReader::new(shell.stdout.as_mut().unwrap())
            .lines()
            .next();
        let all = Vec::from_iter(table::ids().into_iter().filter_map(table::living));
        let family = Family {
            strangers: Vec::new(),
        };
        let [cat] = family.members_among(&all, shell.id().cast_signed())[..] else {
            panic!("the shell has one child")
        };
        assert_eq!(cat.id.to_string(), printed.unwrap().unwrap());
        assert!(cat.is_running());
        let later_with_same_id = Process {
            started: cat.started + 1,
            ..cat
        };
        assert!(!later_with_same_id.is_running());
        cat.send(libc::SIGKILL);
        shell.wait().unwrap();
        assert!(!cat.is_running());
    }

    #[test]
    fn orphan_of_this_group_is_a_member_and_what_was_there_before_is_not() {
        // No system has ids this high, so none of these is an agent.
        const OWN: i32 = 1 << 30;
        let process = |offset, parent, group| Process {
            id: OWN + offset,
            parent,
            group,
            started: 0,
        };
        let helper = process(1, OWN, OWN);
        let helpers_child = process(2, helper.id, OWN);
        let program = process(3, OWN, OWN);
        let orphan = process(4, INIT, OWN);
        let others_orphan = process(5, INIT, OWN + 5);
        let own = process(0, INIT, OWN);
        let all = [own, helper, helpers_child, program, orphan, others_orphan];
        let family = Family {
            strangers: vec![helper],
        };
        let members = family.members_among(&all, OWN);
        let ids = Vec::from_iter(members.iter().map(|member| member.id));
        assert_eq!(ids, [program.id, orphan.id]);
    }
}
