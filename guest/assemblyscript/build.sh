#!/bin/sh
# Builds module.ts, beside this script, into module.wasm. $ASC names the compiler; without it, npx
# fetches the release below. With DEBUG=1, `iaccf module run` can name any function.
set -eu

version=0.28.20
folder=$(dirname "$0")

compile() {
    if [ -n "${ASC:-}" ]; then "$ASC" "$@"; else npx --yes --package assemblyscript@$version asc "$@"; fi
}

# An instance lasts for one call, so the stub runtime, which never collects garbage, is enough.
compile module.ts --baseDir "$folder" --outFile module.wasm --runtime stub --use abort=iaccf/abort \
    --use trace=iaccf/trace --optimizeLevel 3 --shrinkLevel 1 ${DEBUG:+--debug}
echo "Built $folder/module.wasm."
