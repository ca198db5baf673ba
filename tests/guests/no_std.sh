#!/bin/bash
# Usage: no_std.sh MODULE.wasm, built from typed_no_std.rs.
source "$(dirname "$0")/common.sh"

gives null save "{\"name\":\"a\",\"memo\":\"$(repeat m 34000)\"}"
printed '  wrote memo/a = \"mmm…'
gives 34000 save '{"name":"a","memo":""}'
refuses 'the module panicked at src/lib.rs:…: no name for this' save '{"name":"","memo":"this"}'
passed
