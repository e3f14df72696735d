#!/usr/bin/env bash
# What capy-dotenv costs over dotenvy: in a clean build, and in a start with 50 secrets against
# `cargo-capy exec`. It needs hyperfine, and CAPY_BIN should name a release build.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
. "$repository/examples/copy.sh"
cd "$scratch"

for package in before after; do
    cargo new --quiet "$package"
    echo 'dotenvy = "0.15"' >>"$package/Cargo.toml"
    echo 'fn main() { dotenvy::dotenv().ok(); assert!(dotenvy::var("SECRET_50").is_ok()); }' >"$package/src/main.rs"
    (cd "$package" && cargo fetch --quiet)
done
seq 50 | sed 's/.*/SECRET_&=made-up-value-&/' >after/.env
(cd after && cargo-capy adopt --quiet --yes --phrase-file ../phrase.txt >/dev/null)

export CARGO_TARGET_DIR=$scratch/target
for profile in dev release; do
    hyperfine --runs 10 --prepare "rm -rf $CARGO_TARGET_DIR" --parameter-list package before,after \
        "cd {package} && cargo build --quiet --offline --jobs 2 --profile $profile"
done

(cd before && cargo build --quiet --release)
cd after
hyperfine --shell none --warmup 20 --runs 500 "$CARGO_TARGET_DIR/release/after" \
    "cargo-capy exec -- $CARGO_TARGET_DIR/release/before"
