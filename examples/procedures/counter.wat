;; The smallest useful module: `increment` gives {"count": n}, from 1, and `spin` never returns.
(module
  (import "iaccf_v1" "get" (func $get (param i32 i32 i32 i32) (result i32)))
  (import "iaccf_v1" "put" (func $put (param i32 i32 i32 i32)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)

  ;; 0: the key. 8: the count, which stays 0 if the key is absent. 16: the start of the result.
  (data (i32.const 0) "count")
  (data (i32.const 16) "{\"count\":")

  (func (export "increment")
    (local $count i64) (local $start i32)
    (drop (call $get (i32.const 0) (i32.const 5) (i32.const 8) (i32.const 8)))
    (local.set $count (i64.add (i64.load (i32.const 8)) (i64.const 1)))
    (i64.store (i32.const 8) (local.get $count))
    (call $put (i32.const 0) (i32.const 5) (i32.const 8) (i32.const 8))

    ;; The result is written backwards, and ends at 64.
    (local.set $start (i32.const 63))
    (i32.store8 (local.get $start) (i32.const 125))
    (loop $digits
      (local.set $start (i32.sub (local.get $start) (i32.const 1)))
      (i64.store8 (local.get $start) (i64.add (i64.const 48) (i64.rem_u (local.get $count) (i64.const 10))))
      (local.set $count (i64.div_u (local.get $count) (i64.const 10)))
      (br_if $digits (i64.ne (local.get $count) (i64.const 0))))
    (local.set $start (i32.sub (local.get $start) (i32.const 9)))
    (memory.copy (local.get $start) (i32.const 16) (i32.const 9))
    (call $result (local.get $start) (i32.sub (i32.const 64) (local.get $start))))

  (func (export "spin")
    (loop $forever (br $forever))))
