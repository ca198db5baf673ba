# Assertions on `iaccf module run`. Source it with $IACCF_BINARY set, and the module as $1.
set -euo pipefail

module=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
checks=0

iaccf() { "$IACCF_BINARY" "$@"; }

# new_key NAME: makes $scratch/NAME.key, and prints its public key.
new_key() {
    iaccf key new "$scratch/$1.key" >/dev/null 2>&1
    iaccf key show "$scratch/$1.key"
}

# outcome STATUS PATTERN PROCEDURE [JSON]: calls as the key named $as, at the time $at.
outcome() {
    local wanted_status=$1 pattern=$2 status=0
    shift 2
    output=$(iaccf module run "$module" "$@" --state "$scratch/state" --time "${at:-1000}" \
        ${as:+--key "$scratch/$as.key"} </dev/null 2>&1) || status=$?
    reply=${output%%$'\n'*}
    if [[ $status != "$wanted_status" || $reply != $pattern ]]; then
        printf '%s:%s: %.300s\n  wanted (exit %s): %.300s\n  got    (exit %s): %.300s\n' \
            "${BASH_SOURCE[-1]}" "${BASH_LINENO[-2]}" "$module $*" \
            "$wanted_status" "$pattern" "$status" "$reply" >&2
        exit 1
    fi
    checks=$((checks + 1))
}

# The text as a pattern, in which only … is a wildcard.
literal() { LC_ALL=C sed 's/[][\\*?]/\\&/g; s/…/*/g' <<<"$1"; }

# gives RESULT PROCEDURE [JSON], and refuses MESSAGE PROCEDURE [JSON]. Both leave $reply set.
gives() { outcome 0 "$(literal "$1")" "${@:2}"; }
refuses() { outcome 4 "error: $(literal "$1")" "${@:2}"; }

# printed LINE: the last call printed this too.
printed() {
    if [[ $'\n'$output$'\n' != *$'\n'$(literal "$1")$'\n'* ]]; then
        printf '%s:%s: wanted: %s\n%.2000s\n' "${BASH_SOURCE[-1]}" "${BASH_LINENO[-2]}" "$1" "$output" >&2
        exit 1
    fi
    checks=$((checks + 1))
}

repeat() { printf "%$2s" '' | LC_ALL=C sed "s/ /$1/g"; }

passed() { echo "${0##*/}: $checks checks passed on $module"; }
