//! Who holds how much of each asset.

use crate::{Amount, assets, page_size};
use iaccf_guest::{Map, Page, PublicKey, Result, caller, ensure, procedure};
use serde::Serialize;

/// By asset and owner. A balance of zero is absent.
pub const HOLDINGS: Map<(String, PublicKey), i64> = Map::new("holding");

#[derive(Debug, PartialEq, Serialize)]
pub struct Balance {
    pub balance: i64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Holder {
    pub owner: PublicKey,
    pub balance: i64,
}

fn held(asset: &str, owner: PublicKey) -> Result<i64> {
    Ok(HOLDINGS.get((asset, owner))?.unwrap_or(0))
}

/// The only way that a balance changes.
fn set(asset: &str, owner: PublicKey, balance: i64) -> Result<Balance> {
    match balance {
        0 => HOLDINGS.remove((asset, owner)),
        _ => HOLDINGS.insert((asset, owner), &balance)?,
    }
    Ok(Balance { balance })
}

/// It cannot overflow, since the supply has not.
pub fn credit(asset: &str, owner: PublicKey, amount: Amount) -> Result<Balance> {
    set(asset, owner, held(asset, owner)? + amount.0)
}

/// The only way that a balance falls.
pub fn spend(asset: &str, amount: Amount) -> Result<Balance> {
    let held = held(asset, caller())?;
    ensure!(held >= amount.0, "insufficient funds: the caller holds {held} {asset}");
    set(asset, caller(), held - amount.0)
}

/// From the caller, whose balance it gives.
#[procedure]
pub fn transfer(asset: &str, to: PublicKey, amount: Amount) -> Result<Balance> {
    assets::asset(asset)?;
    ensure!(to != caller(), "the recipient is the caller");
    let left = spend(asset, amount)?;
    credit(asset, to, amount)?;
    Ok(left)
}

/// The owner is the caller if it is left out. What is in escrow is not counted.
#[procedure]
pub fn balance(asset: &str, owner: Option<PublicKey>) -> Result<Balance> {
    assets::asset(asset)?;
    Ok(Balance { balance: held(asset, owner.unwrap_or_else(caller))? })
}

/// In order of key.
#[procedure]
pub fn list_holders(
    asset: &str,
    after: Option<PublicKey>,
    limit: Option<usize>,
) -> Result<Page<Holder, PublicKey>> {
    assets::asset(asset)?;
    let page = HOLDINGS.prefix(asset).page(after, page_size(limit)?)?;
    Ok(page.map(|(owner, balance)| Holder { owner, balance }))
}
