#!/usr/bin/env bash
# What embedding costs a user: the storefront example against a program that only prints.
# Each build is clean, with two jobs and with the sources already fetched.
# The last row compiles only Capy's crates and the example, so the rest of the time is their dependencies'.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
. "$repository/examples/copy.sh"
runs=${RUNS:-5}

enter_copy_of storefront
cargo capy sync --quiet --phrase-file ../phrase.txt
cargo fetch --quiet
cargo new --quiet --vcs none ../baseline
export CARGO_TARGET_DIR=$scratch/target CARGO_PROFILE_RELEASE_STRIP=true TIMEFORMAT=%1R
# Cargo compiles incrementally only what comes from a path, and a user takes Capy's crates from elsewhere.
export CARGO_INCREMENTAL=0

own=(--package cargo-capy-core --package capy-build --package capy-runtime --package storefront)

# median_seconds PROFILE [ARGUMENT...]
# The arguments tell `cargo clean` what to remove before each build. Without them it removes the whole profile.
median_seconds() {
    for _ in $(seq "$runs"); do
        cargo clean --quiet --profile "$@"
        { time cargo build --quiet --offline --jobs 2 --profile "$1"; } 2>&1
    done | sort -n | sed -n "$(((runs + 1) / 2))p"
}
crates() {
    cargo tree --edges "$1" --prefix none --format '{p}' | cut -d' ' -f1,2 | sort -u | grep -cv "^$package " || true
}

printf '%-12s %8s %10s %14s %12s %12s\n' package 'debug s' 'release s' 'release bytes' 'crates, run' 'crates, all'
for package in baseline storefront; do
    cd "$scratch/$package"
    debug=$(median_seconds dev)
    release=$(median_seconds release)
    bytes=$(wc -c <"$CARGO_TARGET_DIR/release/$package")
    printf '%-12s %8s %10s %14s %12s %12s\n' "$package" "$debug" "$release" "$bytes" "$(crates normal)" "$(crates normal,build)"
done

printf '%-12s %8s %10s\n' "Capy's own" "$(median_seconds dev "${own[@]}")" "$(median_seconds release "${own[@]}")"
