#!/usr/bin/env bash
# What embedding costs a user: the storefront example against a program that only prints.
# Each build is clean, with two jobs and with the sources already fetched.
# The floor is the same build with only the crates that are not Capy's.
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

# median_seconds PROFILE [ARGUMENT...]
median_seconds() {
    for _ in $(seq "$runs"); do
        rm -rf "$CARGO_TARGET_DIR"
        { time cargo build --quiet --offline --jobs 2 --profile "$@"; } 2>&1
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

floor=()
for crate in $(cargo tree --edges normal,build --prefix none --format '{p}' | grep -v ' (/' | cut -d' ' -f1 | sort -u); do
    floor+=(--package "$crate")
done
# In a release build, this would optimise the build script's crates, which a real one does not.
printf '%-12s %8s\n' floor "$(median_seconds dev "${floor[@]}")"
