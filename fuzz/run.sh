#!/usr/bin/env bash
# run.sh [SECONDS [TARGET…]] fuzzes each parser, starting from what a release really stored. Needs cargo-fuzz.
# The code under test forbids `unsafe`, so it runs without a sanitizer, and so on stable Rust.
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-60}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(dotenv snippet code lock key_file json yaml toml lines)

stored=$(mktemp -d)
trap 'rm -rf "$stored"' EXIT
tar -xzf ../fixtures/releases/0.1.0.tar.gz -C "$stored"
mkdir -p corpus/{dotenv,snippet,code,lock,key_file,json,yaml,toml,lines}
cp "$stored/owner/.env" corpus/dotenv/synced
printf '%s\r\n' 'export A = "a\n${B:-${C}}" # c' "B='x" "y'" 'C=$HOME\$ #' '#D=1' >corpus/dotenv/plain
printf '%s\n' "A='it'\\''s'\"'\"''" 'B=`a b` #c' 'C=${D-e}${F:+g}' 'D-e={"a": 1} # "' 'BARE' >corpus/dotenv/foreign
grep -m 1 -o 'capy:.*' "$stored/owner/.env" | tr -d '\n' >corpus/snippet/one
cp "$stored/owner/capy.lock" corpus/lock/
{ echo '<<<<<<< a'; cat "$stored/local/capy.lock"; echo =======; cat "$stored/local/capy.lock"; echo '>>>>>>> b'; } >corpus/lock/merge
for kind in invite deploy; do
    cp "$stored/$kind-code" corpus/code/
    python3 -c 'import base64, sys; sys.stdout.buffer.write(base64.urlsafe_b64decode(input()[12:] + "==")[:-4])' \
        <"$stored/$kind-code" >"corpus/code/$kind-body"
done
cut -d: -f1-4 "$stored"/home-owner/orgs/*/users/*/key.enc | tr -d '\n' >corpus/key_file/body

echo '{"A": "c@nary", "b": {"c": 1.10, "d": [null], "computed": "\u00e9"}}' >corpus/json/plain
echo '[{"key": "A", "value": "c@nary"}]' >corpus/json/list
echo '{"ARN": "", "VersionId": "", "SecretString": "{\"A\": \"c@nary\"}"}' >corpus/json/aws
printf '%s\n' 'A: &a c@nary' 'B: *a' 'c:' '  d: |-' '    c@nary' '  e: !t [1, {f: "c@nary"}]' >corpus/yaml/plain
printf '%s\n' 'apiVersion: v1' 'kind: Secret' 'metadata: {}' 'data:' '  A: QUJD' >corpus/yaml/kubernetes
printf '%s\n' 'A = "c@nary"' '[b]' 'c = """' 'c@nary"""' 'd = { e = 1979-05-27, f = [1] }' >corpus/toml/plain
printf '%s\n' '# Created by Vercel CLI' 'A="c@nary\n"' 'B' | tee corpus/lines/vercel | tail -n 2 >corpus/lines/docker

for target in "${targets[@]}"; do
    cargo fuzz run --sanitizer none --codegen-units 16 "$target" -- -max_total_time="$seconds" -timeout=5 -rss_limit_mb=512 -verbosity=0 -print_final_stats=1
done
