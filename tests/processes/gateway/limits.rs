//! What one caller can take from the others.

use super::contract::Contract;
use super::harness::{Compact, Connection, Gateway, file_of};
use super::{bundle, level};
use crate::cluster::{Cluster, eventually};
use iaccf::protocol::limits::{MAX_ARGUMENT_BYTES, MAX_BUNDLE_CALLS};
use serde_json::json;
use std::io::Write as _;

const GET: (&str, &str) = ("kv.get", r#"{"key":"large"}"#);
const SMALL: (&str, &str) = ("kv.get", r#"{"key":"none"}"#);

#[test]
fn bodies_pages_streams_and_early_requests_are_bounded() {
    let (cluster, api) = (&Cluster::running("--replicas 1"), &Contract::new());
    let gateway = &Gateway::start(cluster, "").ready();
    let mut idle = api.watch(gateway, "?from=1000000", &[]).unwrap();
    early_bundles_take_no_room(cluster, api, gateway);
    bodies(api, gateway);
    pages(cluster, api, gateway);
    #[cfg(target_os = "linux")]
    a_reader_that_takes_nothing_loses_its_seat(cluster, api);
    assert_eq!([idle.block().unwrap(), idle.block().unwrap()], [": watching", ": idle"]);
}

/// They are more calls than a connection may have in flight, and could wait there for ever.
fn early_bundles_take_no_room(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let early = |_| {
        let (mut connection, far) =
            (gateway.connect(), bundle(cluster, 1 << 40, &[SMALL; MAX_BUNDLE_CALLS]));
        connection.send("POST /v1/requests", &[], &file_of(&far)).unwrap();
        connection
    };
    let _waiting: Vec<Connection> = (0..17).map(early).collect();
    let timely = bundle(cluster, 1, &[SMALL; MAX_BUNDLE_CALLS]);
    let answer = api.post(gateway, "/v1/requests?form=compact", file_of(&timely));
    assert_eq!(
        Compact::verified(&answer, &timely, &cluster.genesis()).outcomes.len(),
        MAX_BUNDLE_CALLS
    );
    assert!(api.get(gateway, "/metrics").body.contains("\niaccf_gateway_bundled_calls 0\n"));
}

fn bodies(api: &Contract, gateway: &Gateway) {
    let padded = |length: usize| GET.1.to_owned() + &" ".repeat(length - GET.1.len());
    let (path, most) = ("/v1/query/kv.get", padded(MAX_ARGUMENT_BYTES));
    assert_eq!(api.post(gateway, path, &most).json()["result"], json!({ "value": null }));
    let chunks = format!("{:x}\r\n{most} \r\n0\r\n\r\n", MAX_ARGUMENT_BYTES + 1);
    api.ask(gateway, &format!("POST {path}"), &["Transfer-Encoding: chunked"], chunks)
        .problem(413, "too_large");

    // Unfinished bodies fill the room for large ones. A sender that finds it full may be cut off.
    let (length, mut unfinished) = (format!("Content-Length: {}", 8 << 20), Vec::new());
    let refused = eventually("large bodies find no room", || {
        let mut connection = gateway.connect();
        connection.send("POST /v1/requests", &[&length], b"").unwrap();
        let piece = if unfinished.len() < 16 { (8 << 20) - 1 } else { (64 << 10) + 1 };
        let _ = connection.0.get_mut().write_all(&vec![b' '; piece]);
        unfinished.push(connection);
        // It needs the least room that any body can.
        Some(api.post(gateway, path, padded((64 << 10) + 1))).filter(|answer| answer.status != 200)
    });
    refused.problem(503, "busy");
    api.post(gateway, path, padded(64 << 10)).json();
    drop(unfinished);
    eventually("the room is free again", || {
        Some(api.post(gateway, path, &most)).filter(|answer| answer.status == 200)
    });
}

fn pages(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let next = |parameters: &str| {
        api.get(gateway, &format!("/v1/transactions{parameters}")).json()["next"].take()
    };
    assert_eq!([next(""), next("?from=0&limit=5000")], [101, 1001]);

    let (client, first) = (cluster.client(), level(cluster) + 2);
    let put = json!({ "key": "large", "value": "v".repeat(64 << 10) }).to_string();
    let calls = [&[("kv.put", put.as_str())][..], &[GET; 200]].concat();
    cluster.runtime.block_on(client.call_many(&calls)).unwrap();
    assert_eq!(next(&format!("?from={first}")), first + 64);
}

/// The ledger now holds more than the sockets' buffers do.
#[cfg(target_os = "linux")]
fn a_reader_that_takes_nothing_loses_its_seat(cluster: &Cluster, api: &Contract) {
    let gateway = &Gateway::start(cluster, "--max-connections 8 --timeout 5").ready();
    let _stuck = eventually("a stream", || api.watch(gateway, "?from=1", &[]));
    eventually("its seat is free again", || api.watch(gateway, "", &[]));
}
