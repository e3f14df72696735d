//! `adopt`, on small repositories of the shapes that real ones have.

mod builds;
mod files;
mod follow;
mod frameworks;
mod kills;
mod readable;
mod settings;
mod stand_in;
mod undo;
mod whole;

use crate::harness::*;

/// `api` and `jobs` have a `.env` each, and `tool` reads the root's. All inherit dotenvy.
fn services(prefix: &str) -> Repo {
    let repo = Repo::workspace(
        "\"*\"",
        "\n[workspace.dependencies]\ndotenvy = \"0.15\" # kept\n",
    );
    for dir in ["api", "jobs", "tool"] {
        repo.add_package(
            dir,
            &format!("{prefix}-{dir}"),
            "[dependencies]\ndotenvy.workspace = true\n",
            PRINT_NAMED,
        );
    }
    repo.replace("Cargo.toml", "[\"*\"]\n", "[\"*\"]\nexclude = [\".git\"]\n");
    repo.write(".gitignore", "/.env\n");
    repo.write(".env.dist", "REGION=eu-west\nURL=\n");
    repo.commit();
    repo.write(".env", "URL=canary-root-token\nREGION=eu-west\n");
    repo.write(".env.production", "URL=canary-live\nPORT=443\n");
    repo.write(
        "api/.env",
        "# the API\nURL=canary-api-token\nPORT=8080\nSIGNING_KEY=true\n",
    );
    repo.write("api/.env.production", "URL=canary-api-live\n");
    repo.write(
        "jobs/.env",
        "URL=postgres://localhost/jobs\nTOKEN=canary-jobs\n",
    );
    repo
}
