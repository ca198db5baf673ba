//! An asset ledger. An account is a client's key, and only that key can spend from it: not even an
//! asset's issuer can. An asset's holdings and escrows always add up to its supply.

mod assets;
mod escrows;
mod holdings;
#[cfg(test)]
mod tests;

use iaccf_guest::{Result, ensure};
use serde::{Deserialize, Serialize};

const MAX_PAGE: usize = 100;

/// What a client may mint, burn, pay or set aside.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
struct Amount(i64);

impl TryFrom<i64> for Amount {
    type Error = &'static str;

    fn try_from(amount: i64) -> Result<Amount, Self::Error> {
        if amount > 0 { Ok(Amount(amount)) } else { Err("must be more than 0") }
    }
}

fn page_size(limit: Option<usize>) -> Result<usize> {
    let size = limit.unwrap_or(MAX_PAGE);
    ensure!((1..=MAX_PAGE).contains(&size), "argument \"limit\" must be from 1 to {MAX_PAGE}");
    Ok(size)
}
