//! A gateway whose profile has moved to a successor, and then to that one's successor.

use super::contract::Contract;
use super::harness::{Gateway, file_of};
use super::{DEPOSIT, ONE, signed, verified};
use crate::cluster::Cluster;
use serde_json::json;

/// The parts of the contract that are tried here.
pub const ANSWERS: [&str; 5] = [
    "GET /v1/service 400",
    "GET /v1/transactions 404",
    "GET /v1/watch 404",
    "before_succession",
    "succeeded",
];

/// Replica `number` takes over from the one before it, alone, in a successor that the profile adopts.
fn succeed(cluster: &mut Cluster, number: usize, last_index: u64) {
    let (old, new) = (format!("replica-{}", number - 1), format!("replica-{number}"));
    cluster.await_index([number - 1], last_index);
    cluster.kill(number - 1);
    let [peer, client, admin] = [0, 1, 2].map(|offset| cluster.address(number, offset));
    let addresses = format!("--peer-addr {peer} --client-addr {client} --admin-addr {admin}");
    for words in [
        format!("replica init --dir {new} --name {new} --member-key member-0.key {addresses}"),
        format!(
            "successor draft --genesis genesis.json --data {old}/data --replica {new}/endorsement.json --out {new}"
        ),
        format!("successor sign {new} --key member-0.key"),
        format!("successor finish {new}"),
        format!("successor adopt {new}/genesis.json"),
    ] {
        cluster.run(&words).json(0);
    }
    cluster.write("genesis.json", cluster.read(&format!("{new}/genesis.json")));
    cluster.start(number);
}

#[test]
fn a_successor_starts_at_its_first_index_and_runs_nothing_of_the_past_again() {
    let (mut cluster, api) =
        (Cluster::running("--replicas 1 --app smallbank --accounts 1"), &Contract::new());
    let deposit = |gateway: &Gateway, key: &str| {
        api.ask(gateway, &format!("POST {DEPOSIT}"), &[&format!("Idempotency-Key: {key}")], ONE)
    };
    let gateway = Gateway::start(&cluster, "--sign").ready();
    assert_eq!(api.get(&gateway, "/v1/service").json()["first_index"], 1);
    let ran = deposit(&gateway, "key-0").json();
    api.post(&gateway, DEPOSIT, ONE).json();
    let (unsent, founding) = (signed(&cluster, 3, "smallbank.balance", "{}"), cluster.genesis());
    drop(gateway);

    for (number, first) in [(1, 3), (2, 4)] {
        succeed(&mut cluster, number, first - 1);
        let gateway = &Gateway::start(&cluster, "--sign").ready();
        let service = api.get(gateway, "/v1/service").json();
        assert_eq!([&service["first_index"], &service["min_index"]], [first; 2]);
        assert_eq!(service["genesis"]["successions"].as_array().unwrap().len(), number);
        let empty = json!({ "transactions": [], "next": first });
        assert_eq!(api.get(gateway, "/v1/transactions").json(), empty);
        api.get(gateway, &format!("/v1/receipts/{first}")).problem(404, "not_found");
        for path in ["receipts/1", "receipts/2", "transactions?from=2", "watch?from=2"] {
            let problem =
                api.get(gateway, &format!("/v1/{path}")).problem(404, "before_succession");
            assert!(problem["error"].as_str().unwrap().contains(&format!("at index {first};")));
        }
        api.ask(gateway, "GET /v1/watch", &["Last-Event-ID: 0"], "")
            .problem(404, "before_succession");

        api.post(gateway, "/v1/requests", file_of(&unsent)).problem(400, "succeeded");
        let naming = |service: &str, target: &str| {
            api.ask(gateway, target, &[&format!("Iaccf-Service: {service}")], "")
        };
        for target in ["GET /v1/service", "POST /v1/query/smallbank.balance"] {
            naming(&founding.service().to_string(), target).problem(400, "succeeded");
            naming(&"0".repeat(64), target).problem(400, "wrong_service");
            naming("ours", target).problem(400, "malformed");
            naming(service["service"].as_str().unwrap(), target).json();
        }

        let refusal = deposit(gateway, "key-0").problem(400, "succeeded");
        cluster.write("request.json", refusal["request"].to_string());
        let fetch = "receipt fetch --request request.json --past replica-0/data --out ran.json";
        assert_eq!(cluster.run(fetch).json(0)["index"], ran["index"]);
        api.ask(gateway, &format!("POST {DEPOSIT}"), &["Idempotency-Key: key-0"], "{}")
            .problem(422, "key_reused");

        // Nothing above has run, so this takes the first index.
        let resumed = format!("Last-Event-ID: {}", first - 1);
        let streams = [("?from=1&receipts=true", &[][..]), ("", &[&*resumed]), ("", &[])]
            .map(|(parameters, headers)| api.watch(gateway, parameters, headers).unwrap());
        let [new, again] = [(); 2].map(|()| deposit(gateway, &format!("key-{number}")).json());
        assert_eq!([&new["index"], &again["index"]], [first; 2]);
        for mut stream in streams {
            let event = std::iter::from_fn(|| stream.block()).find(|it| it.contains("data: "));
            assert!(event.unwrap().starts_with(&format!("id: {first}\n")));
        }
        let page = api.get(gateway, "/v1/transactions?from=1&receipts=true").json();
        assert_eq!(verified(&cluster, &page["transactions"][0]["receipt"]).index.0, first);
        assert_eq!(page["next"], first + 1);
    }
    let unseen = api.unseen();
    assert!(ANSWERS.iter().all(|answer| !unseen.contains(&answer.to_string())));
}
