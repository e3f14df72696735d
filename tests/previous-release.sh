#!/usr/bin/env bash
# Builds the last release from git's history, and prints a folder with its `source/` and its programs in `debug/`.
set -euo pipefail
cd "$(dirname "$0")/.."
commit=$(cat fixtures/releases/last-commit)
dir=$PWD/target/release-$commit
if [ ! -d "$dir/source" ]; then
    mkdir -p "$dir/unpacking"
    git archive "$commit" | tar -x -C "$dir/unpacking"
    mv "$dir/unpacking" "$dir/source"
fi
CARGO_PROFILE_DEV_DEBUG=false cargo build --quiet --locked --manifest-path "$dir/source/Cargo.toml" --target-dir "$dir" \
    --package cargo-capy --package capy-server
echo "$dir"
