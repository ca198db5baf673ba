//! An asset ledger. An account is a client's key, and only that key can spend from it: not even an
//! asset's issuer can. An asset's holdings and escrows always add up to its supply.
//!
//! | Key | Value |
//! |---|---|
//! | `asset/NAME` | issuer, supply, cap |
//! | `holding/NAME/OWNER` | balance; absent if it is zero |
//! | `escrow/ID` | payer, beneficiary, arbiter, amount, deadline, asset |
#![no_std]

#[path = "../../guest/rust/iaccf.rs"]
mod iaccf;

use iaccf::{arguments, caller, fail, join, object, Argument, Buffer, Json, PublicKey, ToJson};

const MAX_NAME_BYTES: usize = 32;
const MAX_PAGE: i64 = 100;

iaccf::procedures!(create, mint, burn, transfer, balance, asset, list_assets, list_holders);
iaccf::procedures!(open_escrow, release, refund, escrow, list_escrows);

/// Reads a stored value from the front.
struct Record(&'static [u8]);

impl Record {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&self.0[..N]);
        self.0 = &self.0[N..];
        field
    }

    fn key(&mut self) -> PublicKey {
        PublicKey(self.take())
    }

    fn integer(&mut self) -> i64 {
        i64::from_le_bytes(self.take())
    }
}

struct Asset {
    name: &'static [u8],
    issuer: PublicKey,
    supply: i64,
    cap: i64,
}

impl Asset {
    fn decode(name: &'static [u8], value: &'static [u8]) -> Asset {
        let mut record = Record(value);
        Asset { name, issuer: record.key(), supply: record.integer(), cap: record.integer() }
    }

    fn find(name: &'static [u8]) -> Option<Asset> {
        iaccf::get(&join!("asset/", name)).map(|value| Asset::decode(name, value))
    }

    fn load(name: Argument) -> Asset {
        let name = asset_name(name);
        Asset::find(name).unwrap_or_else(|| fail!("there is no asset ", name))
    }

    fn load_as_issuer(name: Argument) -> Asset {
        let asset = Asset::load(name);
        if caller() != asset.issuer {
            fail!("only the issuer of ", asset.name, " may change its supply");
        }
        asset
    }

    fn save(&self) {
        let value = join!(self.issuer.0, self.supply.to_le_bytes(), self.cap.to_le_bytes());
        iaccf::put(&join!("asset/", self.name), &value);
    }

    fn describe(&self) -> Json {
        object! { "asset": self.name, "issuer": self.issuer, "supply": self.supply, "cap": self.cap }
    }
}

struct Escrow {
    /// The index of the transaction that opened it.
    id: i64,
    payer: PublicKey,
    beneficiary: PublicKey,
    arbiter: PublicKey,
    amount: i64,
    deadline: i64,
    asset: &'static [u8],
}

impl Escrow {
    /// Big-endian, so that a scan gives the oldest first.
    fn key(id: i64) -> Buffer {
        join!("escrow/", id.to_be_bytes())
    }

    fn decode(id: i64, value: &'static [u8]) -> Escrow {
        let mut record = Record(value);
        Escrow {
            id,
            payer: record.key(),
            beneficiary: record.key(),
            arbiter: record.key(),
            amount: record.integer(),
            deadline: record.integer(),
            asset: record.0,
        }
    }

    /// The one that the call's only argument names.
    fn from_arguments() -> Escrow {
        let [id] = arguments(["escrow"]);
        let id = id.integer();
        let value = iaccf::get(&Escrow::key(id));
        Escrow::decode(id, value.unwrap_or_else(|| fail!("there is no open escrow ", id)))
    }

    fn save(&self) {
        let parties = join!(self.payer.0, self.beneficiary.0, self.arbiter.0);
        let terms = join!(self.amount.to_le_bytes(), self.deadline.to_le_bytes(), self.asset);
        iaccf::put(&Escrow::key(self.id), &join!(parties, terms));
    }

    fn expired(&self) -> bool {
        iaccf::time() >= self.deadline
    }

    fn settle(self, to: PublicKey) -> Json {
        iaccf::delete(&Escrow::key(self.id));
        adjust(self.asset, to, self.amount);
        object! { "asset": self.asset, "to": to, "amount": self.amount }
    }

    fn describe(&self) -> Json {
        object! {
            "escrow": self.id,
            "asset": self.asset,
            "amount": self.amount,
            "payer": self.payer,
            "beneficiary": self.beneficiary,
            "arbiter": self.arbiter,
            "deadline": self.deadline,
        }
    }
}

/// With no `/` in a name, one asset's keys cannot pass for another's.
fn asset_name(argument: Argument) -> &'static [u8] {
    let name = argument.string().as_bytes();
    let plain = |byte: &u8| byte.is_ascii_uppercase() || byte.is_ascii_digit() || *byte == b'-';
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.iter().all(plain) {
        argument.refuse("1 to 32 capital letters, digits or hyphens");
    }
    name
}

fn positive(argument: Argument) -> i64 {
    match argument.integer() {
        number @ 1.. => number,
        _ => argument.refuse("more than 0"),
    }
}

fn holding_key(asset: &[u8], owner: PublicKey) -> Buffer {
    join!("holding/", asset, "/", owner)
}

/// Changes a balance, and returns it. It cannot overflow, since the supply has not.
fn adjust(asset: &[u8], owner: PublicKey, change: i64) -> i64 {
    let key = holding_key(asset, owner);
    let held = iaccf::get_integer(&key).unwrap_or(0);
    let balance = held + change;
    match balance {
        0 => iaccf::delete(&key),
        1.. => iaccf::put_integer(&key, balance),
        _ => fail!("insufficient funds: the caller holds ", held, " ", asset),
    }
    balance
}

/// The only way that a balance falls.
fn spend(asset: &[u8], amount: i64) -> i64 {
    adjust(asset, caller(), -amount)
}

/// `{"items": [...], "next": cursor}`, where `next` is null on the last page, and is otherwise the
/// `"after"` of the page that follows. `describe` gives an entry's cursor and its item.
fn page<C: ToJson>(
    mut entries: iaccf::Scan,
    limit: Argument,
    describe: impl Fn(&'static [u8], &'static [u8]) -> (C, Json),
) -> Json {
    let size = limit.optional().map_or(MAX_PAGE, Argument::integer);
    if !(1..=MAX_PAGE).contains(&size) {
        limit.refuse("from 1 to 100");
    }
    let mut last = None;
    let items = iaccf::array(entries.by_ref().take(size as usize).map(|(key, value)| {
        let (cursor, item) = describe(key, value);
        last = Some(cursor);
        item
    }));
    object! { "items": items, "next": entries.next().and(last) }
}

/// `{"asset", "cap"?}`: the caller becomes the issuer, and can never take the supply past the cap.
fn create() -> Json {
    let [name, cap] = arguments(["asset", "cap"]);
    let (name, cap) = (asset_name(name), cap.optional().map_or(i64::MAX, positive));
    if Asset::find(name).is_some() {
        fail!("asset ", name, " already exists");
    }
    let asset = Asset { name, issuer: caller(), supply: 0, cap };
    asset.save();
    asset.describe()
}

/// `{"asset", "to", "amount"}`, for the issuer.
fn mint() -> Json {
    let [asset, to, amount] = arguments(["asset", "to", "amount"]);
    let (mut asset, to, amount) = (Asset::load_as_issuer(asset), to.key(), positive(amount));
    if amount > asset.cap - asset.supply {
        fail!("the supply of ", asset.name, " would pass its cap of ", asset.cap);
    }
    asset.supply += amount;
    asset.save();
    adjust(asset.name, to, amount);
    object! { "supply": asset.supply }
}

/// `{"asset", "amount"}`, for the issuer, out of its own holding. Holders redeem by paying it.
fn burn() -> Json {
    let [asset, amount] = arguments(["asset", "amount"]);
    let (mut asset, amount) = (Asset::load_as_issuer(asset), positive(amount));
    spend(asset.name, amount);
    asset.supply -= amount;
    asset.save();
    object! { "supply": asset.supply }
}

/// `{"asset", "to", "amount"}`, from the caller, whose balance it gives.
fn transfer() -> Json {
    let [asset, to, amount] = arguments(["asset", "to", "amount"]);
    let (asset, to, amount) = (Asset::load(asset), to.key(), positive(amount));
    if to == caller() {
        fail!("the recipient is the caller");
    }
    let balance = spend(asset.name, amount);
    adjust(asset.name, to, amount);
    object! { "balance": balance }
}

/// `{"asset", "owner"?}`; the owner is the caller if it is left out. What is in escrow is not counted.
fn balance() -> Json {
    let [asset, owner] = arguments(["asset", "owner"]);
    let (asset, owner) = (Asset::load(asset), owner.optional().map_or_else(caller, Argument::key));
    object! { "balance": iaccf::get_integer(&holding_key(asset.name, owner)).unwrap_or(0) }
}

/// `{"asset"}`
fn asset() -> Json {
    let [asset] = arguments(["asset"]);
    Asset::load(asset).describe()
}

/// `{"after"?, "limit"?}`, in order of name.
fn list_assets() -> Json {
    let [after, limit] = arguments(["after", "limit"]);
    let mut assets = iaccf::scan(b"asset/");
    if let Some(after) = after.optional() {
        assets = assets.after(asset_name(after));
    }
    page(assets, limit, |name, value| (name, Asset::decode(name, value).describe()))
}

/// `{"asset", "after"?, "limit"?}`, in order of key.
fn list_holders() -> Json {
    let [asset, after, limit] = arguments(["asset", "after", "limit"]);
    let mut holders = iaccf::scan(&join!("holding/", Asset::load(asset).name, "/"));
    if let Some(after) = after.optional() {
        holders = holders.after(after.key());
    }
    page(holders, limit, |owner, value| {
        (owner, object! { "owner": owner, "balance": Record(value).integer() })
    })
}

/// `{"asset", "amount", "beneficiary", "arbiter", "deadline"}` sets the caller's money aside until
/// it is released or refunded. The deadline is in milliseconds since 1970, by the agreed time.
fn open_escrow() -> Json {
    let [asset, amount, beneficiary, arbiter, deadline] =
        arguments(["asset", "amount", "beneficiary", "arbiter", "deadline"]);
    let escrow = Escrow {
        id: iaccf::index(),
        asset: Asset::load(asset).name,
        amount: positive(amount),
        payer: caller(),
        beneficiary: beneficiary.key(),
        arbiter: arbiter.key(),
        deadline: deadline.integer(),
    };
    let Escrow { payer, beneficiary, arbiter, .. } = escrow;
    if payer == beneficiary || arbiter == payer || arbiter == beneficiary {
        fail!("the payer, the beneficiary and the arbiter must all differ");
    }
    if escrow.expired() {
        fail!("the deadline has passed");
    }
    spend(escrow.asset, escrow.amount);
    escrow.save();
    escrow.describe()
}

/// `{"escrow"}` pays the beneficiary. The payer always may; the arbiter, before the deadline.
fn release() -> Json {
    let (escrow, caller) = (Escrow::from_arguments(), caller());
    if caller != escrow.payer && (caller != escrow.arbiter || escrow.expired()) {
        fail!("only the payer, or the arbiter before the deadline, may release an escrow");
    }
    let to = escrow.beneficiary;
    escrow.settle(to)
}

/// `{"escrow"}` repays the payer. The other two always may; the payer, from the deadline on.
fn refund() -> Json {
    let (escrow, caller) = (Escrow::from_arguments(), caller());
    let reclaimed = caller == escrow.payer && escrow.expired();
    if caller != escrow.beneficiary && caller != escrow.arbiter && !reclaimed {
        fail!("only the beneficiary, the arbiter, or the payer from the deadline on, may refund");
    }
    let to = escrow.payer;
    escrow.settle(to)
}

/// `{"escrow"}`
fn escrow() -> Json {
    Escrow::from_arguments().describe()
}

/// `{"after"?, "limit"?}`: the open ones, oldest first.
fn list_escrows() -> Json {
    let [after, limit] = arguments(["after", "limit"]);
    let mut escrows = iaccf::scan(b"escrow/");
    if let Some(after) = after.optional() {
        escrows = escrows.after(positive(after).to_be_bytes());
    }
    page(escrows, limit, |key, value| {
        let id = i64::from_be_bytes(Record(key).take());
        (id, Escrow::decode(id, value).describe())
    })
}
