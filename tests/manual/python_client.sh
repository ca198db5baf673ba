#!/bin/bash
# Calls the running service in ./iaccf-local from Python, before and after a handover.
set -euo pipefail

client=$(dirname "$0")/client.py
genesis=iaccf-local/genesis.json

# accepted FILTER PROCEDURE JSON: iaccf must accept the receipt, and its report must pass the filter.
accepted() {
    /usr/bin/python3 "$client" $genesis iaccf-local/client.key "$2" "$3" >python.json
    iaccf receipt verify python.json --genesis $genesis --json | jq -e "$1"
}

all_active() { iaccf status --json | jq -e 'all(.replicas[]; .reachable and .state != "catching_up")' >/dev/null; }
until all_active; do sleep 0.1; done

# Long enough for a length of two bytes.
value=$(printf 'é%.0s' {1..100})
accepted '.result == {} and .configuration == 0' kv.put "{\"key\": \"python\", \"value\": \"$value\"}"
accepted '.error == "unknown procedure"' kv.nothing '{}'

echo '{"actions": [{"set_threshold": {"votes": 2}}]}' >threshold.json
id=$(iaccf gov propose threshold.json --key iaccf-local/member-0.key --json | jq -r .proposal)
for member in 0 1 2; do iaccf gov vote "$id" yes --key iaccf-local/member-$member.key; done
# Only the new configuration can answer, and replica-0 then holds its handover or is about to.
index=$(iaccf call kv.get '{"key": "python"}' --json | jq .index)
until iaccf status --json | jq -e ".replicas[0].committed_index >= $index" >/dev/null; do sleep 0.1; done
accepted ".result.value == \"$value\" and .configuration == 1" kv.get '{"key": "python"}'
