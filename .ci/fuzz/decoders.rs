//! Fuzzes the decoder that `IACCF_DECODER` names.
#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;

use common::decoders;
use std::sync::LazyLock;

static DECODER: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("IACCF_DECODER").as_deref() {
        Ok("wire") => decoders::wire,
        Ok("ledger") => decoders::ledger,
        Ok("cold") => decoders::cold,
        Ok("snapshot") => decoders::snapshot,
        Ok("receipt") => decoders::receipt,
        Ok("proof") => decoders::proof,
        Ok("feed") => decoders::feed,
        other => panic!("IACCF_DECODER names no decoder: {other:?}"),
    });

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| DECODER(bytes));
