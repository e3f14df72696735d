#!/bin/sh
# Encrypts the .env of a copy of the storefront example, and runs programs with it.
set -eu
repository=$(cd "$(dirname "$0")/.." && pwd)
. "$repository/examples/copy.sh"
enter_copy_of storefront

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}
show cat .env
show cargo capy sync --phrase-file ../phrase.txt
show cat .env
show cargo capy exec -- printenv DATABASE_URL
show cargo run --quiet

printf '\n# With a secret misspelt in Cargo.toml, the build fails:\n'
sed 's/^STRIPE_SECRET_KEY/STRIPE_SECERT_KEY/' Cargo.toml >misspelt
mv misspelt Cargo.toml
if show cargo build --quiet; then exit 1; fi
