//! Money that is set aside until it is released or refunded.

use crate::{Amount, assets, holdings, page_size};
use iaccf_guest::{Map, Page, PublicKey, Result, caller, ensure, error, index, procedure, time};
use serde::{Deserialize, Serialize};

const ESCROWS: Map<u64, Escrow> = Map::new("escrow");

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Escrow {
    /// The index of the transaction that opened it.
    pub escrow: u64,
    pub asset: String,
    pub amount: Amount,
    pub payer: PublicKey,
    pub beneficiary: PublicKey,
    pub arbiter: PublicKey,
    /// In milliseconds since 1970, by the agreed time.
    pub deadline: u64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Payment {
    pub asset: String,
    pub to: PublicKey,
    pub amount: Amount,
}

impl Escrow {
    fn has_expired(&self) -> bool {
        time() >= self.deadline
    }

    fn settle(self, to: PublicKey) -> Result<Payment> {
        ESCROWS.remove(self.escrow);
        holdings::credit(&self.asset, to, self.amount)?;
        Ok(Payment { asset: self.asset, to, amount: self.amount })
    }
}

/// Sets the caller's money aside.
#[procedure]
pub fn open_escrow(
    asset: &str,
    amount: Amount,
    beneficiary: PublicKey,
    arbiter: PublicKey,
    deadline: u64,
) -> Result<Escrow> {
    let (asset, payer) = (assets::asset(asset)?.asset, caller());
    ensure!(
        payer != beneficiary && arbiter != payer && arbiter != beneficiary,
        "the payer, the beneficiary and the arbiter must all differ"
    );
    let opened = Escrow { escrow: index(), asset, amount, payer, beneficiary, arbiter, deadline };
    ensure!(!opened.has_expired(), "the deadline has passed");
    holdings::spend(&opened.asset, amount)?;
    ESCROWS.insert(opened.escrow, &opened)?;
    Ok(opened)
}

/// Pays the beneficiary. The payer always may; the arbiter, before the deadline.
#[procedure]
pub fn release(escrow: u64) -> Result<Payment> {
    let open @ Escrow { payer, beneficiary, arbiter, .. } = self::escrow(escrow)?;
    ensure!(
        caller() == payer || (caller() == arbiter && !open.has_expired()),
        "only the payer, or the arbiter before the deadline, may release an escrow"
    );
    open.settle(beneficiary)
}

/// Repays the payer. The other two always may; the payer, from the deadline on.
#[procedure]
pub fn refund(escrow: u64) -> Result<Payment> {
    let open @ Escrow { payer, beneficiary, arbiter, .. } = self::escrow(escrow)?;
    ensure!(
        [beneficiary, arbiter].contains(&caller()) || (caller() == payer && open.has_expired()),
        "only the beneficiary, the arbiter, or the payer from the deadline on, may refund"
    );
    open.settle(payer)
}

#[procedure]
pub fn escrow(escrow: u64) -> Result<Escrow> {
    ESCROWS.get(escrow)?.ok_or_else(|| error!("there is no open escrow {escrow}"))
}

/// The open ones, oldest first.
#[procedure]
pub fn list_escrows(after: Option<u64>, limit: Option<usize>) -> Result<Page<Escrow, u64>> {
    Ok(ESCROWS.page(after, page_size(limit)?)?.map(|(_, escrow)| escrow))
}
