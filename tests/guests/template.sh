#!/bin/bash
# Usage: template.sh MODULE.wasm, built from what `iaccf module new` wrote.
source "$(dirname "$0")/common.sh"

gives '{"count":1}' add '{"name":"b"}'
gives '{"count":-4}' add '{"name":"b","amount":-5}'
refuses 'the count would overflow' add '{"name":"b","amount":-9223372036854775805}'
gives '{"count":9223372036854775807}' add '{"name":"a","amount":9223372036854775807}'
refuses 'the count would overflow' add '{"name":"a"}'
gives '{"names":["a","b"]}' list
gives '{"names":["b"]}' list '{"after":"a"}'
passed
