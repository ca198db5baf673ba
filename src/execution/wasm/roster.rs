//! What a module may know of the consortium.

use crate::crypto::PublicKey;
use crate::execution::governance::Charter;
use crate::kv::{Draft, StoreError};

pub(super) trait Roster {
    /// The name of the member whose key this is.
    fn member(&self, key: &PublicKey) -> Option<&str>;
    /// The name of the member that has enrolled this key.
    fn enroller(&self, key: &PublicKey, draft: &Draft) -> Result<Option<&str>, StoreError>;
}

impl Roster for Charter {
    fn member(&self, key: &PublicKey) -> Option<&str> {
        self.configuration.member(key).map(|member| &*member.name)
    }

    fn enroller(&self, key: &PublicKey, draft: &Draft) -> Result<Option<&str>, StoreError> {
        Ok(self.quota_of(key, draft)?.map(|quota| &*quota.member))
    }
}
