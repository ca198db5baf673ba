//! SmallBank on the guest crate, with serde. The benchmark sets it beside smallbank.rs, whose results it
//! has. It is the `src/lib.rs` of a project from `iaccf module new`.

use iaccf_guest::{Item, Map, Result, ensure, error, procedure};
use serde::{Deserialize, Serialize};

const OPENING_BALANCE: i64 = 1000;
const MAX_ACCOUNTS: i64 = 100_000_000;

const COUNT: Item<i64> = Item::new("accounts");
/// An account is stored when it first changes, since one call could not write them all.
const ACCOUNTS: Map<i64, Account> = Map::new("account");

#[derive(Serialize, Deserialize)]
struct Account {
    checking: i64,
    savings: i64,
}

#[derive(Serialize)]
struct Balance {
    balance: i64,
}

fn load(number: i64) -> Result<Account> {
    if let Some(account) = ACCOUNTS.get(number)? {
        return Ok(account);
    }
    ensure!((0..COUNT.get()?.unwrap_or(0)).contains(&number), "there is no account {number}");
    Ok(Account { checking: OPENING_BALANCE, savings: OPENING_BALANCE })
}

fn add(left: i64, right: i64) -> Result<i64> {
    left.checked_add(right).ok_or_else(|| error!("the balance would overflow"))
}

#[procedure]
fn open(accounts: i64) -> Result<()> {
    ensure!((1..=MAX_ACCOUNTS).contains(&accounts), "there must be 1 to 100,000,000 accounts");
    ensure!(COUNT.get()?.is_none(), "the bank is already open");
    COUNT.set(&accounts)
}

#[procedure]
fn balance(account: i64) -> Result<Balance> {
    let held = load(account)?;
    Ok(Balance { balance: add(held.checking, held.savings)? })
}

#[procedure]
fn deposit_checking(account: i64, amount: i64) -> Result<()> {
    let held = load(account)?;
    ensure!(amount >= 0, "the amount is negative");
    ACCOUNTS.insert(account, &Account { checking: add(held.checking, amount)?, ..held })
}

#[procedure]
fn transact_savings(account: i64, amount: i64) -> Result<()> {
    let held = load(account)?;
    let savings = add(held.savings, amount)?;
    ensure!(savings >= 0, "savings would be negative");
    ACCOUNTS.insert(account, &Account { savings, ..held })
}

#[procedure]
fn write_check(account: i64, amount: i64) -> Result<()> {
    let held = load(account)?;
    ensure!(amount >= 0, "the amount is negative");
    // Neither savings nor the amount is negative, so their difference cannot overflow.
    let penalty = i64::from(held.checking < amount - held.savings);
    let checking = add(add(held.checking, -amount)?, -penalty)?;
    ACCOUNTS.insert(account, &Account { checking, ..held })
}

#[procedure]
fn amalgamate(from: i64, to: i64) -> Result<()> {
    let (source, target) = (load(from)?, load(to)?);
    ensure!(from != to, "the two accounts are the same");
    let checking = add(target.checking, add(source.checking, source.savings)?)?;
    ACCOUNTS.insert(to, &Account { checking, ..target })?;
    ACCOUNTS.insert(from, &Account { checking: 0, savings: 0 })
}

#[procedure]
fn send_payment(from: i64, to: i64, amount: i64) -> Result<()> {
    let source = load(from)?;
    ensure!(amount >= 0, "the amount is negative");
    ensure!(source.checking >= amount, "insufficient funds");
    ACCOUNTS.insert(from, &Account { checking: source.checking - amount, ..source })?;
    // The recipient is loaded after the debit, so that paying oneself creates no money.
    deposit_checking(to, amount)
}
