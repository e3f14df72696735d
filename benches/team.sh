# Sourced by the benchmarks of a team. It starts a server at $url, logs its owner in, and writes
# $scratch/join, which invites the name that it is given and redeems the code.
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
set -e
capy-server login-code --data "$scratch/data" "\$1@example.com" |
    CAPY_HOME="$scratch/\$1" cargo-capy login -q --email "\$1@example.com"
cargo-capy invite -q "\$1@example.com" | CAPY_HOME="$scratch/\$1" cargo-capy redeem -q
JOIN
