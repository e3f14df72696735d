#!/usr/bin/env bash
# What `kick --rotate` costs in an org of 200 members, 20 projects and 10,000 values, against a server on loopback.
# Needs hyperfine. BIN names a folder with cargo-capy and capy-server that are already built.
set -euo pipefail
# shellcheck source=benches/team.sh
source "$(dirname "$0")/team.sh"

# One workspace, so that the command also rewrites every project's lock and working copy.
cargo new --quiet --vcs none "$scratch/org"
cd "$scratch/org"
git init --quiet
for project in . service-{1..19}; do
    mkdir -p "$project"
    seq -f "SECRET_%g=a-made-up-value-of-the-usual-length-$project" 500 >"$project/.env"
done
for project in service-*; do cargo init --quiet --vcs none "$project"; done
printf '%s\n' '[workspace]' 'members = ["service-*"]' >>Cargo.toml
cargo-capy adopt -q --yes --server "$url" --phrase-file "$scratch/first-phrase" >/dev/null
[ "$(find . -name capy.lock | xargs cat | grep -c '^SECRET_')" = 10000 ]
for member in {1..198}; do bash "$scratch/join" "member-$member"; done
for _ in {1..20}; do cargo-capy deploy mint -q >/dev/null 2>&1; done

hyperfine --shell none --warmup 1 --runs 10 --prepare "bash -c 'rm -f $scratch/phrase; bash $scratch/join guest'" \
    "cargo-capy kick -q guest@example.com --rotate --yes --phrase-file $scratch/phrase" | grep -E 'Time|Range'
echo "and then a member who slept through those 11 rotations:"
time CAPY_HOME=$scratch/member-1 cargo-capy get SECRET_1 >/dev/null
