//! Named counters: a module to start from. `cargo test` runs it natively, and `iaccf module build`
//! makes module.wasm. `cargo doc --open -p iaccf-guest` describes the guest crate.

use iaccf_guest::{Map, Result, error, procedure};
use serde::Serialize;

const COUNTS: Map<String, i64> = Map::new("count");
const PAGE: usize = 100;

#[derive(Debug, PartialEq, Serialize)]
struct Count {
    count: i64,
}

#[derive(Serialize)]
struct Names {
    names: Vec<String>,
}

/// `{"name": "visits", "amount": 2}` gives `{"count": n}`. The amount is 1 if it is left out.
#[procedure]
fn add(name: &str, amount: Option<i64>) -> Result<Count> {
    let count = COUNTS.update(name, |count| {
        let sum = count.unwrap_or(0).checked_add(amount.unwrap_or(1));
        sum.ok_or_else(|| error!("the count would overflow"))
    })?;
    Ok(Count { count })
}

/// Gives a page of `{"names": [...]}`. For the next one, pass the last name as `"after"`.
#[procedure]
fn list(after: Option<String>) -> Result<Names> {
    Ok(Names { names: COUNTS.page(after, PAGE)?.map(|(name, _)| name).items })
}

#[cfg(test)]
mod tests {
    use super::*;
    use iaccf_guest::testing::TestHost;
    use serde_json::json;

    #[test]
    fn a_count_grows_until_it_would_overflow() {
        let host = TestHost::new();
        assert_eq!(host.call(|| add("visits", None)), Ok(Count { count: 1 }));
        assert_eq!(host.call(|| add("visits", Some(2))), Ok(Count { count: 3 }));
        let overflow = host.call(|| add("visits", Some(i64::MAX)));
        assert_eq!(overflow, Err(error!("the count would overflow")));
    }

    #[test]
    fn a_client_gets_the_names_in_order() -> Result<()> {
        let host = TestHost::new();
        for name in ["c", "a", "b"] {
            host.call_json(add_json, json!({ "name": name }))?;
        }
        let page = host.call_json(list_json, json!({ "after": "a" }))?;
        assert_eq!(page, json!({ "names": ["b", "c"] }));
        Ok(())
    }
}
