//! SmallBank, with the built-in application's results and error messages, and so with its order of
//! checks. Any client may touch any account. Call `open {"accounts": N}` once, first.
#![no_std]

#[path = "../../guest/rust/iaccf.rs"]
mod iaccf;

use iaccf::{fail, integers, object, Integer, Json};

const OPENING_BALANCE: i64 = 1000;
const MAX_ACCOUNTS: i64 = 100_000_000;
/// Holds the number of accounts. An account's key has 8 bytes, so this is not one.
const ACCOUNTS_KEY: &[u8] = b"n";

iaccf::procedures!(open, balance, deposit_checking, transact_savings, write_check);
iaccf::procedures!(amalgamate, send_payment);

struct Account {
    number: i64,
    checking: i64,
    savings: i64,
}

impl Account {
    /// An account is stored when it first changes, since one call could not write them all.
    #[inline(always)]
    fn load(argument: Integer) -> Account {
        let number = argument.get();
        match iaccf::get_array(&number.to_le_bytes()).map(i128::from_le_bytes) {
            Some(both) => Account { number, checking: both as i64, savings: (both >> 64) as i64 },
            None => {
                require_account(number);
                Account { number, checking: OPENING_BALANCE, savings: OPENING_BALANCE }
            }
        }
    }

    #[inline(always)]
    fn save(&self) {
        let both = i128::from(self.savings) << 64 | i128::from(self.checking as u64);
        iaccf::put(&self.number.to_le_bytes(), &both.to_le_bytes());
    }

    fn total(&self) -> i64 {
        add(self.checking, self.savings)
    }
}

#[inline(never)]
fn require_account(number: i64) {
    if !(0..iaccf::get_integer(ACCOUNTS_KEY).unwrap_or(0)).contains(&number) {
        fail!("there is no account ", number);
    }
}

fn add(left: i64, right: i64) -> i64 {
    left.checked_add(right).unwrap_or_else(|| fail!("the balance would overflow"))
}

fn not_negative(amount: Integer) -> i64 {
    match amount.get() {
        amount @ 0.. => amount,
        _ => fail!("the amount is negative"),
    }
}

fn account_and_amount() -> (Account, Integer) {
    let [account, amount] = integers!["account", "amount"];
    (Account::load(account), amount)
}

fn open() {
    let [accounts] = integers!["accounts"];
    let accounts = accounts.get();
    if !(1..=MAX_ACCOUNTS).contains(&accounts) {
        fail!("there must be 1 to 100,000,000 accounts");
    }
    if iaccf::get_integer(ACCOUNTS_KEY).is_some() {
        fail!("the bank is already open");
    }
    iaccf::put_integer(ACCOUNTS_KEY, accounts);
}

fn balance() -> Json {
    let [account] = integers!["account"];
    let total = Account::load(account).total();
    object! { "balance": total }
}

fn deposit_checking() {
    let (mut account, amount) = account_and_amount();
    account.checking = add(account.checking, not_negative(amount));
    account.save();
}

fn transact_savings() {
    let (mut account, amount) = account_and_amount();
    account.savings = add(account.savings, amount.get());
    if account.savings < 0 {
        fail!("savings would be negative");
    }
    account.save();
}

fn write_check() {
    let (mut account, amount) = account_and_amount();
    let amount = not_negative(amount);
    // Neither savings nor the amount is negative, so their difference cannot overflow.
    let penalty = i64::from(account.checking < amount - account.savings);
    account.checking = add(add(account.checking, -amount), -penalty);
    account.save();
}

fn amalgamate() {
    let [from, to] = integers!["from", "to"];
    let (from, mut to) = (Account::load(from), Account::load(to));
    if from.number == to.number {
        fail!("the two accounts are the same");
    }
    to.checking = add(to.checking, from.total());
    to.save();
    Account { checking: 0, savings: 0, ..from }.save();
}

fn send_payment() {
    let [from, to, amount] = integers!["from", "to", "amount"];
    let mut from = Account::load(from);
    let amount = not_negative(amount);
    if from.checking < amount {
        fail!("insufficient funds");
    }
    from.checking -= amount;
    from.save();
    // Loaded after the debit, so that paying oneself creates no money.
    let mut to = Account::load(to);
    to.checking = add(to.checking, amount);
    to.save();
}
