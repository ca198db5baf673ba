#!/bin/bash
# Usage: library.sh PROBE.wasm. Both guest libraries must pass the same checks.
source "$(dirname "$0")/common.sh"

whole='must be a whole number that fits in 64 bits'
for number in 0 7 -1 9007199254740993 9223372036854775807 -9223372036854775808; do
    gives "{\"value\":$number}" integer "{\"value\":$number}"
    gives "[$number,$number]" pair "{\"a\":$number,\"second\":$number}"
done
gives '{"value":0}' integer '{"value":-0}'
for wrong in 9223372036854775808 -9223372036854775809 18446744073709551617 1.0 1e3 '"1"' '""' true '[1]' '{}'; do
    refuses "argument \"value\" $whole" integer "{\"value\":$wrong}"
    refuses "argument \"second\" $whole" pair "{\"a\":1,\"second\":$wrong}"
done
refuses "argument \"value\" is missing; it $whole" integer '{ }'
refuses "argument \"value\" is missing; it $whole" integer '{"value":null}'

# Every spelling that the quick reader gives up on.
gives '[999999999999999999,2]' pair '{"a":999999999999999999,"second":2}'
for spelling in '{"second":2,"a":1}' ' {"a":1,"second":2}' '{"a":1,"second":2} ' '{"a":1,"second":2 }' \
    $'{\n\t"a" : 1 ,\r\n"second":2}' '{"\u0061":1,"secon\u0064":2}'; do
    gives '[1,2]' pair "$spelling"
done
refuses "argument \"second\" is missing; it $whole" pair '{"a":1}'
for name in b secon seconds secone Second ''; do
    refuses "unknown argument \"$name\"; this procedure takes: a, second" pair "{\"a\":1,\"$name\":2}"
done
refuses 'unknown argument "c"…' pair '{"a":1,"second":2,"c":3}'
refuses 'unknown argument "é""…' pair '{"a":"not read yet","\u00e9\"":3}'
refuses "unknown argument \"$(repeat 😀 64)\";…" pair "{\"$(repeat 😀 65)\":3}"

gives '{"value":""}' string '{"value":""}'
gives '{"value":null}' string '{}'
gives '{"value":"é€😀 é€😀"}' string '{"value":"é€😀 \u00E9\u20ac\ud83d\ude00"}'
gives '{"value":"\"\\/\u0008\u000c\u000a\u000d\u0009\u0000n\\"}' string '{"value":"\"\\\/\b\f\n\r\t\u0000n\\"}'
for wrong in 1 '"\ud83d"' '"\ude00"' '"\ud83dx"' '"\ud83d\u0041"' '["a"]'; do
    refuses 'argument "value" must be a string' string "{\"value\":$wrong}"
done

gives '{"value":true}' boolean '{"value":true}'
gives '{"value":false}' boolean '{"value":false}'
refuses 'argument "value" must be true or false' boolean '{"value":"true"}'

alice=$(new_key alice)
gives "{\"value\":\"$alice\"}" key "{\"value\":\"${alice^^}\"}"
for wrong in "${alice:1}" "${alice}0" "${alice:1}g"; do
    refuses 'argument "value" must be a public key of 64 hexadecimal digits' key "{\"value\":\"$wrong\"}"
done

gives '{"value":"[{\"}\": \"]\\\"\"}, -1.5e3]"}' raw '{"value": [{"}": "]\""}, -1.5e3] }'
gives '[]' nested '{"value":[ ]}'
gives '[{"name":"],","numbers":[1,-2]},{"name":"","numbers":[]}]' nested \
    '{"value":[ {"numbers":[1 , -2],"name":"],"} , {"name":"","numbers":[]}]}'
refuses 'argument "name" is given twice' nested '{"value":[{"name":"a","name":"b"}]}'
refuses 'argument "value" must be an object' nested '{"value":[1]}'
refuses 'argument "value" must be an array' nested '{"value":{}}'

# Each call so far took one index.
as=alice at=1234567890123 gives "{\"caller\":\"$alice\",\"index\":$((checks + 1)),\"time\":1234567890123}" context

for key in a b/ b/1 b/10 b/2 b0; do gives '{}' put "{\"key\":\"$key\",\"value\":\"<$key>\"}"; done
gives '{"value":"<b/1>"}' get '{"key":"b/1"}'
gives '{"value":null}' get '{"key":"b"}'
gives '{"value":-1}' get_integer '{"key":"b"}'
refuses 'a stored value has an unexpected size' get_integer '{"key":"a"}'
gives '[["","<b/>"],["1","<b/1>"],["10","<b/10>"],["2","<b/2>"]]' scan '{"prefix":"b/"}'
gives '[["1","<b/1>"],["10","<b/10>"]]' scan '{"prefix":"b/","from":"1","before":"2"}'
gives '[["10","<b/10>"],["2","<b/2>"]]' scan '{"prefix":"b/","after":"1"}'
gives '[["","<b/>"],["1","<b/1>"]]' scan '{"prefix":"b/","before":"10"}'
gives '[]' scan '{"prefix":"aa"}'
gives '[]' scan '{"prefix":"c"}'
gives '{}' delete '{"key":"b/1"}'
gives '{"value":null}' get '{"key":"b/1"}'
gives '{}' put '{"key":"empty","value":""}'
gives '{"value":""}' get '{"key":"empty"}'

# The longest key, and a value that does not fit in the memory that a module starts with.
long=$(repeat k 256) large=$(repeat v 40000)
gives '{}' put "{\"key\":\"$long\",\"value\":\"x\"}"
gives '[["","x"]]' scan "{\"prefix\":\"$long\"}"
refuses 'a key may have 256 bytes at most; this one has 257' put "{\"key\":\"${long}k\",\"value\":\"\"}"
gives '{}' put "{\"key\":\"large\",\"value\":\"$large\"}"
gives "{\"value\":\"$large\"}" get '{"key":"large"}'

refuses 'refused é' put_and_fail '{"value":"é"}'
gives '{"value":null}' get '{"key":"undone"}'
gives '{"value":8}' drain
gives '[]' scan '{"prefix":""}'

gives '{"value":1}' crash '{"value":0}'
outcome 4 'error: the module @(panicked|aborted at *.ts:*: Index out of range)' crash '{"value":1}'

as=alice gives '["bank",null]' roster "{\"value\":\"$alice\"}" --member bank
as=alice gives '[null,"bank"]' roster "{\"value\":\"$alice\"}" --enrolled-by bank
gives '[null,null]' roster "{\"value\":\"$alice\"}" --member bank --enrolled-by bank
gives '{}' chatter '{"value":7}'
printed '  log: é 7.0, 2.5'
passed
