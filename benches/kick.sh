#!/usr/bin/env bash
# What a kick costs with few secrets and with many, against a server on loopback. Needs hyperfine.
# BIN names a folder with cargo-capy and capy-server that are already built.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${BIN:-}" ]; then
    cargo build --release --locked --manifest-path "$repository/Cargo.toml"
    BIN=${CARGO_TARGET_DIR:-$repository/target}/release
fi
PATH=$BIN:$PATH
scratch=$(mktemp -d)
coproc server { exec capy-server serve --data "$scratch/data" --listen 127.0.0.1:0 2>&1; }
trap 'kill $server_PID; rm -rf "$scratch"' EXIT
read -r listening <&"${server[0]}"
exec 3<&"${server[0]}"
cat <&3 >/dev/null &
url=${listening##* }
export CAPY_HOME=$scratch/owner

capy-server login-code --data "$scratch/data" owner@example.com | cargo-capy login -q --server "$url" --email owner@example.com
cat >"$scratch/join" <<JOIN
capy-server login-code --data "$scratch/data" guest@example.com |
    CAPY_HOME="$scratch/guest" cargo-capy login -q --email guest@example.com
cargo-capy invite -q guest@example.com | CAPY_HOME="$scratch/guest" cargo-capy redeem -q
JOIN

for count in 10 10000; do
    cargo new --quiet --vcs none "$scratch/secrets-$count"
    cd "$scratch/secrets-$count"
    seq -f 'SECRET_%g=a-made-up-value-of-the-usual-length' "$count" >.env
    cargo-capy init -q --server "$url" --new-org --phrase-file "$scratch/phrase-$count"
    cargo-capy sync -q
    hyperfine --shell none --warmup 3 --runs 40 --prepare "sh -e $scratch/join" \
        --command-name "$count secrets: kick" 'cargo-capy kick -q --no-report guest@example.com' \
        --command-name "$count secrets: kick and list" 'cargo-capy kick -q guest@example.com' | grep -E '^Benchmark|Time'
done
