//! A new working copy, which is laid out as the tracked template is.

use crate::harness::*;

const TEMPLATE: &str = "\
# Database
URL=postgres://example # ask in #ops

# Payments
# From the dashboard.
SENTRY_DSN=example-dsn
STRIPE_KEY=
";

/// A working copy with `…` for each snippet.
fn shape(repo: &Repo, file: &str) -> String {
    let mut text = repo.read(file);
    while let Some(start) = text.find("capy:") {
        let length = text[start..].find(char::is_whitespace).unwrap();
        text.replace_range(start..start + length, "…");
    }
    text
}

#[test]
fn new_hire_gets_the_templates_layout_and_none_of_its_values() {
    let repo = Repo::local("URL=real-url\nSTRIPE_KEY=real-key\nEXTRA=real-extra\n");
    let own_file = repo.read(".env");
    repo.write(".env.example", TEMPLATE);
    let clone = repo.fresh_clone("clone");

    clone
        .capy("sync")
        .ok()
        .says(".env.example has names that dev lacks, and .env has them as comments: SENTRY_DSN\n");

    assert_eq!(
        shape(&clone, ".env"),
        "# Database\nURL=… # ask in #ops\n\n# Payments\n# From the dashboard.\n# SENTRY_DSN=\nSTRIPE_KEY=…\n\n# Not in the template\nEXTRA=…\n"
    );
    assert_eq!(clone.get("URL"), "real-url");
    clone
        .refuses("sync", 0)
        .hides("SENTRY_DSN")
        .hides("warning");
    assert_eq!(clone.read("capy.lock"), repo.read("capy.lock"));
    repo.capy("sync").ok().hides("SENTRY_DSN");
    assert_eq!(repo.read(".env"), own_file);
}

#[test]
fn environments_own_template_wins_and_another_environments_is_never_used() {
    let repo = Repo::local("A=1\n");
    repo.write(".env.production", "A=2\n");
    repo.capy("env add production").ok();
    repo.write(".env.defaults", "# Defaults\nA=\n");
    repo.write(".env.sample", "# For all\nA=\n");
    repo.write(".env.ci.example", "# For CI\nA=\n");
    repo.write(".env.production.example", "# For production\nA=\n");
    repo.git("add --force .env.defaults .env.ci.example .env.production.example");
    let clone = repo.fresh_clone("clone");
    clone.write(".env.example", "# Untracked\nA=\n");

    clone.capy("sync").ok();
    clone.capy("sync --env production").ok();

    assert_eq!(shape(&clone, ".env"), "# For all\nA=…\n");
    assert_eq!(shape(&clone, ".env.production"), "# For production\nA=…\n");
}

#[test]
fn faulty_template_gives_a_plain_list_and_says_why() {
    let repo = Repo::local("A=1\n");
    for (template, why) in [
        ("# Fine\nA=\"open\n", ".env.example:2"),
        ("# \u{1b}[2J\nA=\n", "control character"),
    ] {
        repo.write(".env.example", template);
        repo.commit();
        repo.remove(".env");
        repo.capy("sync").ok().says("is a plain list").says(why);
        assert_eq!(shape(&repo, ".env"), "A=…\n");
    }
}

#[cfg(unix)]
#[test]
fn template_that_is_a_link_is_not_read() {
    let repo = Repo::local("A=1\n");
    repo.write("../private", "# A private remark\nA=\n");
    std::os::unix::fs::symlink("../private", repo.dir.join(".env.example")).unwrap();
    let clone = repo.fresh_clone("clone");

    clone.capy("sync").ok().says(".env.example is a link");

    assert_eq!(shape(&clone, ".env"), "A=…\n");
}

#[cfg(unix)]
#[test]
fn shell_reads_the_readable_values_of_a_laid_out_file() {
    let repo = Repo::local("HOST=localhost\nPORT=80\nURL=\"http://${HOST}/\"\n");
    repo.append("Cargo.toml", "public = [\"HOST\", \"PORT\", \"URL\"]\n");
    repo.write(".env.example", "URL=\nPORT = 3000\n");
    let clone = repo.fresh_clone("clone");
    clone.capy("sync").ok();
    let mut shell = clone.command("sh");
    let printed = Run::of(shell.args(["-ec", ". ./.env; echo $PORT $URL"]), b"");
    assert_eq!(printed.ok().stdout, "80 http://localhost/\n");
}
