//! The examples under each command's `--help`.

/// Each line is under the command that follows its `cargo capy`.
const EXAMPLES: &str = "\
cargo capy adopt
cargo capy adopt --dry-run --json
cargo capy init --server https://capy.example.com
cargo capy sync
cargo capy sync --theirs DATABASE_URL --prune
cargo capy status --json
cargo capy list --env production
cargo capy get DATABASE_URL
cargo capy set STRIPE_KEY --env production -m rotated
cat id_ed25519 | cargo capy set SSH_KEY
cargo capy unset OLD_TOKEN
cargo capy exec -- sqlx migrate run
cargo capy exec --redact --env production -- ./deploy.sh
cargo capy run --env staging --release -- --port 8080
cargo capy test --workspace
cargo capy bench --env staging
cargo capy nextest run
cargo capy build --release
cargo capy clippy --all-targets -- -D warnings
cargo capy doc --open
cargo capy cargo sqlx prepare
cargo capy check --env production
cargo capy edit
cargo capy log STRIPE_KEY --env production
cargo capy diff
cargo capy diff 12 14 --values
cargo capy diff staging production
cargo capy rollback 12 STRIPE_KEY
cargo capy import secrets.yaml --dry-run
sops decrypt --output-type json secrets.yaml | cargo capy import --env production
cargo capy export --format json --env production
cargo capy export --all --output ../everything.json
cargo capy export --example
cargo capy scan --history
cargo capy hooks install
cargo capy doctor
cargo capy deploy --env production --expires 90d | gh secret set CAPY_DEPLOY_CODE
cargo capy deploy revoke 1a2b3c4d
cargo capy env add production
cargo capy env rotate production
cargo capy invite teammate@example.com --env dev --read-only
cargo capy redeem --email teammate@example.com
cargo capy members set teammate@example.com --role admin
cargo capy kick teammate@example.com
cargo capy leave
cargo capy device revoke 1a2b3c4d
cargo capy audit --since 7d --refused
cargo capy recover --print --env production
cargo capy rotate-seed --phrase-file ../phrase.txt
cargo capy move --server https://capy.example.com
cargo capy login --server https://capy.example.com --email you@example.com
cargo capy logout --all
cargo capy whoami
cargo capy completions zsh > ~/.zfunc/_cargo-capy";

fn arguments(line: &str) -> impl Iterator<Item = &str> {
    let rest = line.split_once("cargo capy ").map_or("", |(_, rest)| rest);
    rest.split(' ').take_while(|word| !["|", ">"].contains(word))
}

pub(super) fn add_to(command: clap::Command) -> clap::Command {
    command.mut_subcommands(|command| {
        let own =
            EXAMPLES.lines().filter(|line| arguments(line).next() == Some(command.get_name()));
        let lines: String = own.map(|line| format!("\n  {line}")).collect();
        let before = command.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
        command.after_help(format!("{before}Examples:{lines}"))
    })
}

#[test]
fn every_command_has_an_example_and_each_parses() {
    use clap::CommandFactory;
    for command in super::Cli::command().get_subcommands().filter(|command| !command.is_hide_set())
    {
        assert!(
            EXAMPLES.lines().any(|line| arguments(line).next() == Some(command.get_name())),
            "{command}"
        );
    }
    for line in EXAMPLES.lines() {
        assert!(
            super::Cli::parse_words(arguments(line).map(Into::into).collect()).is_ok(),
            "{line}"
        );
    }
}
