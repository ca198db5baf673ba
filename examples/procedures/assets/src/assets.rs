//! Assets, and their issuers' control of the supply.

use crate::{Amount, holdings, page_size};
use iaccf_guest::{Map, Page, PublicKey, Result, caller, ensure, error, procedure};
use serde::{Deserialize, Serialize};

const ASSETS: Map<String, Asset> = Map::new("asset");
const MAX_NAME_BYTES: usize = 32;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Asset {
    pub asset: String,
    pub issuer: PublicKey,
    pub supply: i64,
    pub cap: i64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Supply {
    pub supply: i64,
}

fn check_name(name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'-';
    ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(plain),
        "argument \"asset\" must be 1 to {MAX_NAME_BYTES} capital letters, digits or hyphens"
    );
    Ok(())
}

fn change_supply(name: &str, change: i64) -> Result<Supply> {
    let mut held = asset(name)?;
    ensure!(caller() == held.issuer, "only the issuer of {name} may change its supply");
    let cap = held.cap;
    ensure!(change <= cap - held.supply, "the supply of {name} would pass its cap of {cap}");
    held.supply += change;
    ASSETS.insert(name, &held)?;
    Ok(Supply { supply: held.supply })
}

/// The caller becomes the issuer, and can never take the supply past the cap.
#[procedure]
pub fn create(asset: &str, cap: Option<Amount>) -> Result<Asset> {
    check_name(asset)?;
    ensure!(!ASSETS.contains(asset), "asset {asset} already exists");
    let cap = cap.map_or(i64::MAX, |cap| cap.0);
    let created = Asset { asset: asset.into(), issuer: caller(), supply: 0, cap };
    ASSETS.insert(asset, &created)?;
    Ok(created)
}

/// For the issuer.
#[procedure]
pub fn mint(asset: &str, to: PublicKey, amount: Amount) -> Result<Supply> {
    let supply = change_supply(asset, amount.0)?;
    holdings::credit(asset, to, amount)?;
    Ok(supply)
}

/// For the issuer, out of its own holding. Holders redeem by paying it.
#[procedure]
pub fn burn(asset: &str, amount: Amount) -> Result<Supply> {
    let supply = change_supply(asset, -amount.0)?;
    holdings::spend(asset, amount)?;
    Ok(supply)
}

#[procedure]
pub fn asset(asset: &str) -> Result<Asset> {
    check_name(asset)?;
    ASSETS.get(asset)?.ok_or_else(|| error!("there is no asset {asset}"))
}

/// In order of name.
#[procedure]
pub fn list_assets(after: Option<String>, limit: Option<usize>) -> Result<Page<Asset, String>> {
    Ok(ASSETS.page(after, page_size(limit)?)?.map(|(_, asset)| asset))
}
