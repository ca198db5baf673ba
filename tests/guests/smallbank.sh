#!/bin/bash
# Usage: smallbank.sh MODULE.wasm FUEL. Covers `open`, which the built-in SmallBank does not have, and
# the fuel that the benchmark depends on.
source "$(dirname "$0")/common.sh"

refuses 'there is no account 0' balance '{"account":0}'
refuses 'there must be 1 to 100,000,000 accounts' open '{"accounts":0}'
gives '{}' open '{"accounts":500000}'
refuses 'the bank is already open' open '{"accounts":5}'
gives '{"balance":2000}' balance '{"account":499999}'
refuses 'there is no account 500000' balance '{"account":500000}'
refuses 'there is no account -1' balance '{"account":-1}'
gives '{}' amalgamate '{"from":0,"to":1}'
gives '{"balance":0}' balance '{"account":0}'
gives '{}' write_check '{"account":0,"amount":5}'
gives '{"balance":-6}' balance '{"account":0}'

fuel=$(iaccf module run "$module" deposit_checking '{"account":123456,"amount":25}' \
    --state "$scratch/state" --json | jq .fuel)
if ((fuel > $2)); then
    echo "A deposit burns $fuel fuel, and should burn $2 at most." >&2
    exit 1
fi
passed
