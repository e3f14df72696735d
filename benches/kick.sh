#!/usr/bin/env bash
# What a kick costs with few secrets and with many, against a server on loopback. Needs hyperfine.
# BIN names a folder with cargo-capy and capy-server that are already built.
set -euo pipefail
# shellcheck source=benches/team.sh
source "$(dirname "$0")/team.sh"

for count in 10 10000; do
    cargo new --quiet --vcs none "$scratch/secrets-$count"
    cd "$scratch/secrets-$count"
    seq -f 'SECRET_%g=a-made-up-value-of-the-usual-length' "$count" >.env
    cargo-capy init -q --server "$url" --new-org --phrase-file "$scratch/phrase-$count"
    cargo-capy sync -q
    hyperfine --shell none --warmup 3 --runs 40 --prepare "bash $scratch/join guest" \
        --command-name "$count secrets: kick" 'cargo-capy kick -q --no-report guest@example.com' \
        --command-name "$count secrets: kick and list" 'cargo-capy kick -q guest@example.com' | grep -E '^Benchmark|Time'
done
