#!/bin/bash
# Usage: assets.sh assets.wasm
source "$(dirname "$0")/common.sh"

bank=$(new_key bank) alice=$(new_key alice) bob=$(new_key bob) judge=$(new_key judge)
new_key mallory >/dev/null

pay() { echo "{\"asset\":\"${3:-GBP}\",\"to\":\"$1\",\"amount\":$2}"; }
holds() { gives "{\"balance\":$2}" balance "{\"asset\":\"GBP\",\"owner\":\"$1\"}"; }
terms() {
    echo "{\"asset\":\"GBP\",\"amount\":$1,\"beneficiary\":\"$bob\",\"arbiter\":\"${2:-$judge}\",\"deadline\":2000}"
}
# Alice sets 10 aside for Bob, until 2000. Sets $escrow to the arguments that name it.
set_aside() {
    as=alice gives '{"escrow":…' open_escrow "$(terms 10)"
    escrow=$(jq -c '{escrow}' <<<"$reply")
}
paid_to() { echo "{\"asset\":\"GBP\",\"to\":\"$1\",\"amount\":10}"; }

# Issuers
as=bank gives "{\"asset\":\"GBP\",\"issuer\":\"$bank\",\"supply\":0,\"cap\":1000}" create '{"asset":"GBP","cap":1000}'
as=mallory refuses 'asset GBP already exists' create '{"asset":"GBP"}'
for name in '' gbp GBP/1 "$(repeat A 33)"; do
    refuses 'argument "asset" must be 1 to 32…' create "{\"asset\":\"$name\"}"
done
as=mallory refuses 'only the issuer of GBP may change its supply' mint "$(pay "$bob" 1)"
as=bank refuses 'there is no asset EUR' mint "$(pay "$bob" 1 EUR)"
as=bank refuses 'argument "amount": must be more than 0' mint "$(pay "$bob" -1)"
as=bank gives '{"supply":1000}' mint "$(pay "$alice" 1000)"
as=bank refuses 'the supply of GBP would pass its cap of 1000' mint "$(pay "$bob" 1)"
as=bob gives '{"asset":"GBP2",…' create '{"asset":"GBP2"}'
as=bob gives '{"supply":9223372036854775807}' mint "$(pay "$bob" 9223372036854775807 GBP2)"
as=bob refuses 'the supply of GBP2 would pass its cap…' mint "$(pay "$alice" 1 GBP2)"

# Only an owner spends
as=mallory refuses 'insufficient funds: the caller holds 0 GBP' transfer "$(pay "$bob" 1)"
as=mallory refuses 'unknown argument "from"…' transfer "{\"asset\":\"GBP\",\"from\":\"$alice\",\"to\":\"$bob\",\"amount\":1}"
as=mallory refuses 'argument "amount": must be more than 0' transfer "$(pay "$alice" -1)"
as=bank refuses 'insufficient funds: the caller holds 0 GBP' burn '{"asset":"GBP","amount":1}'
as=alice refuses 'only the issuer of GBP may change its supply' burn '{"asset":"GBP","amount":1}'
as=alice refuses 'insufficient funds: the caller holds 1000 GBP' transfer "$(pay "$bob" 1001)"
as=alice refuses 'the recipient is the caller' transfer "$(pay "$alice" 1)"
as=alice gives '{"balance":100}' transfer "$(pay "$bank" 900)"
as=bank gives '{"supply":100}' burn '{"asset":"GBP","amount":900}'
as=alice gives '{"balance":100}' balance '{"asset":"GBP"}'

# Escrow
as=alice refuses 'insufficient funds…' open_escrow "$(terms 101)"
as=alice refuses 'argument "amount": must be more than 0' open_escrow "$(terms -1)"
as=alice refuses '…must all differ' open_escrow "$(terms 10 "$alice")"
as=alice refuses '…must all differ' open_escrow "$(terms 10 "$bob")"
as=bob refuses '…must all differ' open_escrow "$(terms 10)"
as=alice at=2000 refuses 'the deadline has passed' open_escrow "$(terms 10)"

set_aside
holds "$alice" 90
gives "…\"asset\":\"GBP\",\"amount\":10,\"payer\":\"$alice\",\"beneficiary\":\"$bob\",\"arbiter\":\"$judge\",\"deadline\":2000}" escrow "$escrow"
for who in mallory bank bob; do as=$who refuses 'only the payer…' release "$escrow"; done
for who in mallory bank; do as=$who at=2000 refuses 'only the beneficiary…' refund "$escrow"; done
as=alice at=1999 refuses 'only the beneficiary…' refund "$escrow"
as=judge at=2000 refuses 'only the payer…' release "$escrow"
as=judge at=1999 gives "$(paid_to "$bob")" release "$escrow"
as=judge refuses 'there is no open escrow…' release "$escrow"
as=judge refuses 'there is no open escrow…' refund "$escrow"
set_aside
as=alice at=3000 gives "$(paid_to "$bob")" release "$escrow"
set_aside
as=alice at=2000 gives "$(paid_to "$alice")" refund "$escrow"
for who in bob judge; do
    set_aside
    as=$who gives "$(paid_to "$alice")" refund "$escrow"
done
holds "$alice" 80
holds "$bob" 20

# Listing. The bank's holding fell to zero, and Bob's GBP2 is another asset's.
holders=("{\"owner\":\"$alice\",\"balance\":80}" "{\"owner\":\"$bob\",\"balance\":20}")
mapfile -t holders < <(printf '%s\n' "${holders[@]}" | LC_ALL=C sort)
first=$(jq .owner <<<"${holders[0]}")
gives "{\"items\":[${holders[0]},${holders[1]}],\"next\":null}" list_holders '{"asset":"GBP"}'
gives "{\"items\":[${holders[0]}],\"next\":$first}" list_holders '{"asset":"GBP","limit":1}'
gives "{\"items\":[${holders[1]}],\"next\":null}" list_holders "{\"asset\":\"GBP\",\"limit\":1,\"after\":$first}"
gives "{\"items\":[{\"asset\":\"GBP\",\"issuer\":\"$bank\",\"supply\":100,\"cap\":1000}],\"next\":\"GBP\"}" list_assets '{"limit":1}'
gives '{"items":[{"asset":"GBP2",…}],"next":null}' list_assets '{"after":"GBP"}'
for limit in 0 101; do refuses 'argument "limit" must be from 1 to 100' list_assets "{\"limit\":$limit}"; done

# The largest page of the largest items fits in the default fuel.
for _ in {0..100}; do
    as=bob gives '{"escrow":…' open_escrow \
        "{\"asset\":\"GBP2\",\"amount\":1,\"beneficiary\":\"$alice\",\"arbiter\":\"$judge\",\"deadline\":2000}"
done
newest=$reply last=$(jq .escrow <<<"$reply")
gives "{\"items\":[{\"escrow\":$((last - 100)),…],\"next\":$((last - 1))}" list_escrows
gives "{\"items\":[$newest],\"next\":null}" list_escrows "{\"after\":$((last - 1))}"
passed
