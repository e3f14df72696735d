# Sourced by the scripts that run an example. It makes a temporary folder, which is deleted at the
# end, for copies of the examples and for Capy's home. CAPY_BIN names a cargo-capy that is already built.
# The caller sets $repository.
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$repository/target}"
if [ -z "${CAPY_BIN:-}" ]; then
    cargo build --locked --manifest-path "$repository/Cargo.toml" --package cargo-capy
    CAPY_BIN=$CARGO_TARGET_DIR/debug/cargo-capy
fi
PATH=$(cd "$(dirname "$CAPY_BIN")" && pwd):$PATH

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export CAPY_HOME="$scratch/home"

enter_copy_of() {
    cp -R "$repository/examples/$1" "$scratch"
    cd "$scratch/$1"
    mv .env.sample .env
    cp "$repository/Cargo.lock" .
    # The examples name Capy's crates by relative paths, which the copy has left behind.
    sed "s|\"\.\./\.\./|\"$repository/|" "$repository/examples/$1/Cargo.toml" >Cargo.toml
}
