#!/bin/sh
# Encrypts a copy of the storefront example's .env, and runs a program with it.
# Everything happens in a temporary folder, which is deleted at the end.
# CAPY_BIN names a cargo-capy that is already built.
set -eu
examples=$(cd "$(dirname "$0")" && pwd)
if [ -z "${CAPY_BIN:-}" ]; then
    cargo build --locked --manifest-path "$examples/../Cargo.toml" --package cargo-capy
    CAPY_BIN=${CARGO_TARGET_DIR:-$examples/../target}/debug/cargo-capy
fi
PATH=$(cd "$(dirname "$CAPY_BIN")" && pwd):$PATH

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export CAPY_HOME="$scratch/home"
cp -R "$examples/storefront" "$scratch"
cd "$scratch/storefront"
mv .env.sample .env

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}
show cat .env
show cargo capy sync --phrase-file ../phrase.txt
show cat .env
show cargo capy exec -- printenv DATABASE_URL
