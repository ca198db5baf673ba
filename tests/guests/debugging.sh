#!/bin/bash
# Usage: debugging.sh PROBE.wasm, built with DEBUG=1.
source "$(dirname "$0")/common.sh"

outcome 4 'error: the module @(panicked|aborted) at *.@(rs|ts):[1-9]*' crash '{"value":1}'
outcome 4 'error: *ndex out of *' crash '{"value":1}'
refuses '…its calls went too deep…' overflow '{"value":100000}'
printed '  trapped in …descend'
passed
