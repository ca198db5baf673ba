//! Reading from replicas that cannot push.

use super::mixed;
use crate::cluster::eventually;
use crate::feed::{background, indices, lines_of, watched};
use serde_json::json;

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_feed_and_the_mirror_ask_old_replicas_and_say_so() {
    let cluster = mixed("", &[0, 1, 2, 3]);
    let _watch = background(&cluster, "watch", "watch --from 1");
    cluster.run("call kv.scan").json(0);
    cluster.pass(json!([{ "set_timeouts": { "view_timeout_ms": 3000 } }]));
    let last = cluster.run("call kv.scan").json(0)["index"].as_u64().unwrap();
    cluster.await_index(0..4, last);
    let all: Vec<u64> = (1..=last).collect();
    eventually("it has all", || (indices(&lines_of(&cluster, "watch.out")) == all).then_some(()));
    assert_eq!(cluster.read("watch.log").matches("cannot push").count(), 1);

    // These now know of the handover, and old replicas send no anchors.
    assert_eq!(indices(&watched(&cluster, "--from 1")), all);
    assert_eq!(indices(&watched(&cluster, "--from 2")), all[1..]);
    assert_eq!(cluster.run("mirror --db mirror.db --until-level").json(0)["index"], last);
}
