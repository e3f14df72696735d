#!/usr/bin/env bash
# What a stored file adds to `exec`, in local mode with 50 other secrets. It needs hyperfine.
#   files.sh CARGO-CAPY OLDER-CARGO-CAPY
# The older program is one from before files, and shows whether a project with no file has slowed.
set -euo pipefail
present=$(realpath "$1")
older=$(realpath "$2")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# project NAME PROGRAM [BYTES]
# Each project has its own home folder, since an older program may not open a newer one's.
project() {
    cargo new --quiet "$1"
    (
        cd "$1"
        export CAPY_HOME=$scratch/$1-home
        for index in $(seq 50); do printf 'SECRET_%d=%040d\n' "$index" "$RANDOM"; done >.env
        "$2" --quiet sync --phrase-file "../$1-phrase"
        if [ $# = 3 ]; then
            head -c "$3" /dev/urandom >../key.p12
            "$2" --quiet set KEY --as-file ../key.p12
            # shellcheck disable=SC2016 # The inner shell has the variable.
            "$2" exec -- sh -c 'cmp "$KEY" ../key.p12'
        fi
    )
}

# measure LABEL NAME PROGRAM
# The pause keeps one run's watcher, which ends after it, out of the next run's time.
measure() {
    (
        cd "$2"
        CAPY_HOME=$scratch/$2-home hyperfine --shell none --style none --warmup 20 --runs "${RUNS:-300}" \
            --prepare 'sleep 0.01' --export-csv ../times.csv --command-name "$2" "'$3' exec -- true" 2>/dev/null
    )
    awk -F, -v label="$1" 'NR == 2 { printf "%-24s %9.2f %9.2f\n", label, $4 * 1000, $7 * 1000 }' times.csv
}

project older "$older"
project none "$present"
project small "$present" 4096
project large "$present" 1048576

# The second round shows how far the machine's own noise moves the figures.
for round in 1 2; do
    printf '%-24s %9s %9s\n' "round $round" 'median ms' 'least ms'
    measure 'no file, older program' older "$older"
    measure 'no file' none "$present"
    measure 'one file of 4 KiB' small "$present"
    measure 'one file of 1 MiB' large "$present"
done
