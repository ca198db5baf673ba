//! `iaccf gateway`, over real sockets and replicas. Answers are held to its OpenAPI document.

mod access;
pub mod contract;
#[path = "../../common/gateway.rs"]
pub mod harness;
mod keys;
mod limits;
mod routes;
mod successors;

use crate::cluster::Cluster;
use crate::common::founders::client_key;
use contract::Contract;
use harness::{Gateway, fresh_salt};
use iaccf::protocol::{Index, Receipt, Request, RequestBody};
use serde_json::Value;

const DEPOSIT: &str = "/v1/call/smallbank.deposit_checking";
const ONE: &str = r#"{"account": 0, "amount": 1}"#;
/// For a gateway that should give up. Nothing that takes time is asked of it.
const HASTY: &str = "--timeout 0.2";

/// A request of a key that no gateway holds.
fn signed(cluster: &Cluster, min_index: u64, procedure: &str, arguments: &str) -> Request {
    let body = RequestBody {
        service: *cluster.genesis().service(),
        client: client_key(0).public(),
        procedure: procedure.into(),
        arguments: arguments.into(),
        min_index: Index(min_index),
        salt: fresh_salt(),
    };
    body.sign(client_key(0))
}

fn bundle(cluster: &Cluster, min_index: u64, calls: &[(&str, &str)]) -> Request {
    let (service, salt) = (*cluster.genesis().service(), fresh_salt());
    Request::bundle(service, client_key(0), Index(min_index), salt, calls).unwrap()
}

#[track_caller]
fn verified(cluster: &Cluster, receipt: &Value) -> Receipt {
    let receipt: Receipt = serde_json::from_value(receipt.clone()).unwrap();
    receipt.verify(&cluster.genesis()).unwrap();
    receipt
}

/// The index of the newest transaction.
fn level(cluster: &Cluster) -> u64 {
    cluster.runtime.block_on(cluster.client().level()).unwrap().0
}

#[test]
fn local_up_starts_a_signing_gateway_and_stops_it_again() {
    let (cluster, api) = (Cluster::init("--replicas 1"), Contract::new());
    let mut up = Gateway::spawn(&mut cluster.command("local up --dir .")).ready();
    assert_eq!(up.address, cluster.address(0, 3));
    let put = api.post(&up, "/v1/call/kv.put", r#"{"key": "a", "value": "b"}"#).json();
    assert_eq!(verified(&cluster, &put["receipt"]).index, Index(1));
    up.process.signal(libc::SIGTERM);
    assert_eq!(up.process.exit_code(), Some(0));
    assert!(std::net::TcpStream::connect(&up.address).is_err());
}
