use crate::Amount;
use crate::assets::*;
use crate::escrows::*;
use crate::holdings::*;
use iaccf_guest::testing::TestHost;
use iaccf_guest::{PublicKey, Result};
use serde_json::json;

pub const BANK: PublicKey = PublicKey([1; 32]);
pub const ALICE: PublicKey = PublicKey([2; 32]);
pub const BOB: PublicKey = PublicKey([3; 32]);
pub const JUDGE: PublicKey = PublicKey([4; 32]);
const DEADLINE: u64 = 2000;

/// The bank has issued 100 GBP of 1,000 at most, all to Alice, who calls next.
pub fn ledger() -> TestHost {
    let host = TestHost::new();
    host.set_caller(BANK).call(|| create("GBP", Some(Amount(1000)))).unwrap();
    host.call(|| mint("GBP", ALICE, Amount(100))).unwrap();
    host.set_caller(ALICE);
    host
}

pub fn holds(owner: PublicKey) -> i64 {
    balance("GBP", Some(owner)).unwrap().balance
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.message().contains(words), "{error}");
}

#[test]
fn an_asset_has_one_issuer_and_a_plain_name() {
    let host = ledger();
    assert_refused(host.call(|| create("GBP", None)), "already exists");
    for name in ["", "gbp", "GBP/1", &"A".repeat(33)] {
        assert_refused(host.call(|| create(name, None)), "1 to 32 capital letters");
    }
    assert_refused(host.call(|| mint("GBP", ALICE, Amount(1))), "only the issuer");
    assert_refused(host.call(|| burn("GBP", Amount(1))), "only the issuer");
    assert_refused(host.call(|| mint("EUR", ALICE, Amount(1))), "there is no asset EUR");
}

#[test]
fn the_supply_stays_within_the_cap() {
    let host = ledger();
    host.set_caller(BANK);
    for amount in [901, i64::MAX] {
        assert_refused(host.call(|| mint("GBP", BOB, Amount(amount))), "its cap of 1000");
    }
    assert_eq!(host.call(|| mint("GBP", BANK, Amount(900))), Ok(Supply { supply: 1000 }));
    assert_eq!(host.call(|| burn("GBP", Amount(900))), Ok(Supply { supply: 100 }));
}

#[test]
fn only_an_owner_spends() {
    let host = ledger();
    assert_refused(host.call(|| transfer("GBP", BOB, Amount(101))), "holds 100 GBP");
    assert_refused(host.call(|| transfer("GBP", ALICE, Amount(1))), "recipient is the caller");
    assert_eq!(host.call(|| transfer("GBP", BOB, Amount(30))), Ok(Balance { balance: 70 }));
    assert_refused(host.set_caller(BANK).call(|| burn("GBP", Amount(1))), "holds 0 GBP");
    assert_eq!([holds(ALICE), holds(BOB), asset("GBP").unwrap().supply], [70, 30, 100]);
}

#[test]
fn a_client_can_name_neither_a_payer_nor_a_negative_amount() {
    let host = ledger();
    let taking = json!({ "asset": "GBP", "from": BOB, "to": JUDGE, "amount": 1 });
    assert_refused(host.call_json(transfer_json, taking), "unknown argument \"from\"");
    for amount in [0, -1] {
        let paying = json!({ "asset": "GBP", "to": BOB, "amount": amount });
        assert_refused(host.call_json(transfer_json, paying), "must be more than 0");
    }
}

#[test]
fn an_escrow_needs_funds_three_parties_and_time() {
    let host = ledger();
    let open = |amount, to, arbiter| {
        host.call(|| open_escrow("GBP", Amount(amount), to, arbiter, DEADLINE))
    };
    assert_refused(open(101, BOB, JUDGE), "insufficient funds");
    for (to, arbiter) in [(ALICE, JUDGE), (BOB, ALICE), (BOB, BOB)] {
        assert_refused(open(10, to, arbiter), "must all differ");
    }
    host.set_time(DEADLINE);
    assert_refused(open(10, BOB, JUDGE), "the deadline has passed");
}

/// Those who can have `settle` pay `payee` at `time`.
fn able(settle: fn(u64) -> Result<Payment>, payee: PublicKey, time: u64) -> Vec<PublicKey> {
    let is_able = |party: &PublicKey| {
        let host = ledger();
        let opened = host.call(|| open_escrow("GBP", Amount(100), BOB, JUDGE, DEADLINE)).unwrap();
        let settled = host.set_caller(*party).set_time(time).call(|| settle(opened.escrow)).is_ok();
        assert!(host.call(|| settle(opened.escrow)).is_err(), "it paid twice");
        assert_eq!(holds(payee), if settled { 100 } else { 0 });
        settled
    };
    [BANK, ALICE, BOB, JUDGE].into_iter().filter(is_able).collect()
}

#[test]
fn the_deadline_decides_who_may_settle_an_escrow() {
    assert_eq!(able(release, BOB, DEADLINE - 1), [ALICE, JUDGE]);
    assert_eq!(able(release, BOB, DEADLINE), [ALICE]);
    assert_eq!(able(refund, ALICE, DEADLINE - 1), [BOB, JUDGE]);
    assert_eq!(able(refund, ALICE, DEADLINE), [ALICE, BOB, JUDGE]);
}

#[test]
fn holders_come_in_pages_without_other_assets_or_empty_holdings() -> Result<()> {
    let host = ledger();
    host.call(|| create("GBP2", None))?;
    host.call(|| mint("GBP2", BANK, Amount(5)))?;
    host.call(|| transfer("GBP", BOB, Amount(60)))?;
    host.call(|| transfer("GBP", JUDGE, Amount(40)))?;
    let first = host.call(|| list_holders("GBP", None, Some(1)))?;
    assert_eq!(first.items, [Holder { owner: BOB, balance: 60 }]);
    let last = host.call(|| list_holders("GBP", first.next, Some(1)))?;
    assert_eq!((last.items, last.next), (vec![Holder { owner: JUDGE, balance: 40 }], None));
    assert_refused(host.call(|| list_assets(None, Some(101))), "from 1 to 100");
    Ok(())
}
