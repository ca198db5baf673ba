//! How a service came from those before it.

use crate::protocol::Descent;
use serde_json::{Value, json};

pub(super) fn describe(descent: &Descent) -> Value {
    let (cut, fork) = (descent.cut(), descent.succession().fork.as_ref());
    json!({
        "service": descent.service(), "predecessor": descent.predecessor().service(),
        "cut": { "batch": cut.seq, "id": cut.id(), "index": cut.next_index() - 1, "time": cut.time },
        "given_up": fork.map(|fork| json!({ "batch": fork.batch.seq, "id": fork.batch.id })),
        "signers": descent.signers().map(|member| &member.name).collect::<Vec<_>>(),
    })
}
