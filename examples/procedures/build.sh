#!/bin/sh
# Builds smallbank.wasm, and then smallbank_serde.wasm and assets.wasm. Those two need Cargo, a current
# compiler for WebAssembly, and `iaccf` from PATH or $IACCF_BINARY.
set -eu

if [ $# -ne 1 ]; then
    echo "Usage: sh $0 OUT_DIR" >&2
    exit 2
fi
here=$(dirname "$0") iaccf=${IACCF_BINARY:-iaccf}
mkdir -p "$1"
sh "$here/../../guest/rust/build.sh" "$here/smallbank.rs" "$1/smallbank.wasm"

libraries=$("${RUSTC:-rustc}" --print target-libdir --target wasm32-unknown-unknown)
if ! command -v "$iaccf" >/dev/null || [ ! -d "$libraries" ]; then
    echo "Skipped the other two: they need iaccf, and \`rustup target add wasm32-unknown-unknown\`." >&2
    exit
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$scratch/target}"
"$iaccf" module new "$scratch/smallbank_serde" >/dev/null
cp "$here/smallbank_serde.rs" "$scratch/smallbank_serde/src/lib.rs"
"$iaccf" module build "$scratch/smallbank_serde" --out "$1/smallbank_serde.wasm"
"$iaccf" module build "$here/assets" --locked --out "$1/assets.wasm"
