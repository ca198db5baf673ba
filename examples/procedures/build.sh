#!/bin/sh
# Builds smallbank.wasm and assets.wasm. $RUSTC names the compiler.
set -eu

if [ $# -ne 1 ]; then
    echo "Usage: sh $0 OUT_DIR" >&2
    exit 2
fi
here=$(dirname "$0")
mkdir -p "$1"
for example in smallbank assets; do
    sh "$here/../../guest/rust/build.sh" "$here/$example.rs" "$1/$example.wasm"
done
