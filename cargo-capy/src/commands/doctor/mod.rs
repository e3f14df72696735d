//! `doctor`: checks all that the other commands depend on, and says how to mend each fault.

mod access;
mod files;
mod paths;
mod report;

use crate::context::Context;
use crate::error::Result;
use crate::home::Home;
use crate::keys::UnlockedOrg;
use crate::ui::options::{Format, examples};
use crate::workspace::Project;
use report::Report;

pub(crate) const EXAMPLES: &str = examples!["cargo capy doctor"];

pub(crate) fn run(cx: &Context, format: &Format) -> Result<()> {
    let project = Project::open(cx)?;
    let home = cx.home()?;
    let mut report = Report::default();

    let unlocked = check_unlocking(&mut report, &project, home);
    let unlocked = unlocked.as_ref();
    let covered = project.covered();
    report.add("lease", access::leases(&project, &covered, unlocked));
    report.add("lock", files::lockfiles(&covered, unlocked));
    report.add("guard", access::guards(&covered, unlocked));
    report.add("modes", Ok(files::modes(&covered, home)));
    report.add("gitignore", files::gitignore(&project, &covered));
    report.add("workspace", files::workspace_members(&project));
    report.add("files", files::passed_over(&project));
    report.add("readers", files::raw_readers(&project));
    report.add("paths", paths::folder(&project, &covered));
    report.add("hooks", Ok(files::commit_hook(&project)));

    report.print(format)?;
    report.fail_on_errors()
}

/// Checks each step on the way to the keys, and gives the keys if every step passes.
fn check_unlocking(report: &mut Report, project: &Project, home: &Home) -> Option<UnlockedOrg> {
    let Some(server_time) = report.add_step("server", access::server(project, home)) else {
        report.skip_dependents(&["clock", "login", "key"]);
        return None;
    };
    report.add("clock", Ok(access::clock(server_time)));
    let Some(client) = report.add_step("login", access::login(home, &project.address)) else {
        report.skip_dependents(&["key"]);
        return None;
    };
    report.add_step("key", access::key(project, home, client))
}
