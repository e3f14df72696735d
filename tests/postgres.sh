#!/usr/bin/env bash
# A throwaway PostgreSQL server on loopback, for tests and benchmarks.
#   postgres.sh start DIR         prints its URL, without a database's name; DIR/cert.pem and key.pem turn TLS on
#   postgres.sh follow DIR URL    the same for a standby of that server
#   postgres.sh crash DIR         stops it without a checkpoint, and starts it again
#   postgres.sh stop DIR
set -euo pipefail
dir=$(cd "$2" && pwd)
cd "$dir"
PATH=$PATH:$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
as=()
if [ "$(id -u)" = 0 ]; then
    # PostgreSQL refuses to run as root.
    chown --recursive postgres .
    as=(setpriv --reuid postgres --regid postgres --clear-groups)
fi
ctl() { "${as[@]}" pg_ctl --pgdata "$dir/data" --log "$dir/log" --silent --wait "$@" >&2; }

serve() {
    port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.2", 0)).getsockname()[1])')
    printf "%s\n" "listen_addresses = '127.0.0.2'" "port = $port" "unix_socket_directories = ''" >>data/postgresql.conf
    if [ -f key.pem ]; then
        chmod 600 key.pem
        printf "%s\n" "ssl = on" "ssl_cert_file = '$dir/cert.pem'" "ssl_key_file = '$dir/key.pem'" >>data/postgresql.conf
    fi
    ctl start
    echo "postgres://capy@127.0.0.2:$port"
}

case $1 in
start)
    "${as[@]}" initdb --no-sync --auth trust --username capy --encoding UTF8 --locale C.UTF-8 data >/dev/null
    serve
    ;;
follow)
    "${as[@]}" pg_basebackup --dbname "$3" --pgdata data --write-recovery-conf --checkpoint fast --no-sync
    serve
    ;;
crash) ctl restart --mode immediate ;;
stop) ctl stop --mode immediate ;;
esac
