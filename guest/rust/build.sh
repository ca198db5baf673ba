#!/bin/sh
# Usage: sh build.sh [SOURCE [OUTPUT]]
# Builds module.rs, beside this script, into module.wasm. $RUSTC names the compiler: 1.63 or later.
# With DEBUG=1, a panic gives its message and place, and `iaccf module run` can name any function.
set -eu

source=${1:-$(dirname "$0")/module.rs}
output=${2:-${source%.rs}.wasm}
folder=$(dirname "$source")
target=wasm32-unknown-unknown

has_target() {
    [ -d "$("$1" --print target-libdir --target $target 2>/dev/null)" ]
}

# The system's compiler may have the target when rustup's, which hides it, does not.
if [ -z "${RUSTC:-}" ]; then
    RUSTC=rustc
    if ! has_target rustc && has_target /usr/bin/rustc; then RUSTC=/usr/bin/rustc; fi
fi
if ! has_target "$RUSTC"; then
    echo "$RUSTC cannot build for $target. Run \`rustup target add $target\`," >&2
    echo "or on Debian \`apt-get install rustc libstd-rust-dev-wasm32 lld\`." >&2
    exit 1
fi

kind='-C strip=symbols'
if [ -n "${DEBUG:-}" ]; then kind='-C strip=debuginfo -C debug-assertions=on'; fi

# Every call pays for the memory that the module starts with; a small stack keeps that to one page.
# The stack comes first, so that overflowing it traps and does not overwrite the data.
# The folder's name is left out, so that members who build the source get the same hash.
"$RUSTC" "$source" -o "$output" --edition 2021 --crate-type cdylib --target $target \
    -C opt-level=2 -C lto -C codegen-units=1 -C panic=abort -C overflow-checks=on \
    $kind -C target-feature=+bulk-memory --remap-path-prefix "$folder/=" \
    -C link-arg=-zstack-size=32768 -C link-arg=--stack-first
echo "Built $output."
