#!/bin/bash
# Usage: allocators.sh OUT.wasm. The lean library must share no memory with any allocator.
source "$(dirname "$0")/common.sh"

here=$(realpath "$(dirname "$0")")
check() {
    TAKES=$1 sh "$here/../../guest/rust/build.sh" "$2" "$module" >/dev/null
    for length in 10 9000 34000 100000; do
        gives '{"damaged":0}' interleave "{\"text\":\"$(repeat t $length)\"}" --fuel 100000000
    done
}

# Allocators take the pages that they grow, what lies past the module's data too, or all that there is.
for takes in own-pages first-pages everything; do check $takes "$here/beside_allocator.rs"; done

# Here the library cannot see that there is an allocator.
sed "s/^extern crate alloc;/extern crate alloc as heap;/; s/\([ ]\)alloc::/\1heap::/; s|\"\.\./|\"$here/../|" \
    "$here/beside_allocator.rs" >"$scratch/unseen.rs"
for takes in own-pages first-pages; do check $takes "$scratch/unseen.rs"; done
passed
