//! The governance sub-ledger: the receipts of all governance transactions, each naming the one before.

use super::{Client, ClientError};
use crate::protocol::Receipt;

impl Client {
    /// Extends `known`, a verified start of the sub-ledger, to the newest governance transaction.
    /// Following the links back from a recent receipt is what shows that none is missing.
    pub async fn update_governance(&self, known: &mut Vec<Receipt>) -> Result<(), ClientError> {
        let origin = self.overview().lineage.origin().first_index;
        let held = known.last().map_or(origin, |receipt| receipt.index);
        let (mut next, mut newest_first) = (self.min_index().await? - 1, Vec::new());
        while next > held {
            let receipt = self.receipt(next).await?;
            // Only a quorum that lies could make the link point forwards.
            next = receipt.header.last_governance.min(receipt.index - 1);
            newest_first.extend(receipt.transaction.is_governance().then_some(receipt));
        }
        known.extend(newest_first.into_iter().rev());
        Ok(())
    }
}
