#!/usr/bin/env bash
# `diff` of two commits whose locks have 10,000 values of 40 characters, with no key. Needs hyperfine.
# BIN names a folder with a cargo-capy that is already built, and RUNS says how often each case runs.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${BIN:-}" ]; then
    cargo build --release --locked --manifest-path "$repository/Cargo.toml" --package cargo-capy
    BIN=${CARGO_TARGET_DIR:-$repository/target}/release
fi
PATH=$BIN:$PATH
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export CAPY_HOME=$scratch/home

write_values() {
    head -c 300000 /dev/urandom | base64 -w 40 | awk '{ print "SECRET_" NR "=" $0 }' >.env
}
commit_as() {
    git add --all
    git -c user.name=Bench -c user.email=bench@example.com commit --quiet --message "$1"
    git tag "$1"
}

cargo new --quiet --vcs git "$scratch/app"
cd "$scratch/app"
write_values
cargo-capy sync -q --phrase-file ../phrase
commit_as first
echo changed | cargo-capy set -q SECRET_5000
commit_as one-changed
write_values
cargo-capy sync -q --yes
commit_as all-changed
cargo-capy env rotate -q --yes dev
commit_as rotated
# A clone has its objects in a pack, which git reads otherwise than loose ones.
git gc --quiet

# Each must really find the difference, on a machine with no key.
export CAPY_HOME=$scratch/empty
one='cargo-capy diff -q git:first git:one-changed'
all='cargo-capy diff -q git:one-changed git:all-changed'
rotation='cargo-capy diff -q git:all-changed git:rotated'
[ "$($one | tail -n +2)" = '    ~ SECRET_5000' ]
[ "$($all | grep -c '^    ~ SECRET_')" = 10000 ]
[ "$($rotation | grep -c 'looks like a rotation alone.* 10000 values')" = 1 ]

hyperfine --shell none --warmup 2 --runs "${RUNS:-30}" --output pipe "$one" "$all" "$rotation" | grep -E '^Benchmark|Time|Range'
