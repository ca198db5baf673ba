//! What one caller can take from the others.

use super::contract::Contract;
use super::harness::{Compact, Connection, Gateway, file_of};
use super::{HASTY, bundle, level};
use crate::cluster::{Cluster, eventually};
use iaccf::protocol::limits::{MAX_ARGUMENT_BYTES, MAX_BUNDLE_CALLS};
use serde_json::json;
use std::io::{Read as _, Write as _};
use std::time::Duration;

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

/// The admin server shares the gateway's guard, so both are asked.
#[test]
fn unfinished_chunks_hold_no_connection_and_unread_answers_do_not_pile_up() {
    let cluster = Cluster::running("--replicas 1");
    cluster.write("token", "a secret of some length");
    let gateway = Gateway::start(&cluster, "--token token --origin https://app.example");
    let (hasty, admin) = (Gateway::start(&cluster, HASTY), cluster.address(0, 2));
    for (address, target, status) in [
        (&gateway.address, "GET /healthz", 200),
        (&gateway.address, "POST /v1/requests", 401),
        (&hasty.address, "POST /v1/requests", 408),
        (&admin, "GET /healthz", 200),
    ] {
        let mut connection = Connection::open(address).unwrap();
        let answer =
            connection.ask(target, &["Transfer-Encoding: chunked"], b"1\r\n \r\n").unwrap();
        assert_eq!(answer.status, status);
        assert_eq!(answer.headers.get("connection").map(String::as_str), Some("close"), "{target}");
        assert_eq!(connection.0.read(&mut [0]).unwrap(), 0);
    }

    // Chunks that are read to their end leave the connection open.
    let (mut connection, chunks) = (gateway.connect(), b"1\r\n{\r\n1\r\n}\r\n0\r\n\r\n");
    for _ in 0..2 {
        let headers =
            ["Transfer-Encoding: chunked", "Authorization: Bearer a secret of some length"];
        connection.ask("POST /v1/query/kv.get", &headers, chunks).unwrap().json();
    }

    // These are more than the sockets' buffers hold, so the gateway must stop taking them.
    let preflight = "OPTIONS / HTTP/1.1\r\nHost: localhost\r\nOrigin: https://app.example\r\n\r\n";
    let (mut socket, many) = (gateway.connect().0.into_inner(), preflight.repeat(1000));
    socket.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    assert!((0..800).any(|_| socket.write_all(many.as_bytes()).is_err()));
}
