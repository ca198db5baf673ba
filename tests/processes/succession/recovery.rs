//! Three of four disks are destroyed under load, twice.

use crate::cluster::{Cluster, eventually};
use iaccf::protocol::{Index, Receipt, Request, RequestFile, Version};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};

const ACCOUNTS: u64 = 8;
const OPENING_BALANCE: i64 = 2000;

/// Every request that was signed, with its receipt if one came.
type Calls = Arc<Mutex<Vec<(Request, Option<Receipt>)>>>;

/// Deposits 1 again and again, and kills all of `replicas` once there are some receipts.
fn deposit_until_the_disaster(
    cluster: &mut Cluster,
    replicas: Range<usize>,
) -> Vec<(Request, Option<Receipt>)> {
    let (client, calls) = (cluster.client(), Calls::default());
    let depositor = |account: u64| {
        let (client, calls) = (client.clone(), calls.clone());
        cluster.runtime.spawn(async move {
            loop {
                let arguments = json!({ "account": account, "amount": 1 }).to_string();
                let request = client.sign("smallbank.deposit_checking", &arguments).await.unwrap();
                let at = {
                    let mut calls = calls.lock().unwrap();
                    calls.push((request.clone(), None));
                    calls.len() - 1
                };
                let receipt = client.submit(request).await.unwrap().receipt();
                calls.lock().unwrap()[at].1 = Some(receipt);
            }
        })
    };
    let depositors: Vec<_> = (0..ACCOUNTS).map(depositor).collect();
    let reach = |count: usize| {
        eventually("deposits", || (calls.lock().unwrap().len() > count).then_some(()))
    };
    reach(40);
    // The survivor misses the end, so some receipts must be lost.
    cluster.kill(replicas.end - 1);
    let so_far = calls.lock().unwrap().len();
    reach(so_far + 4 * ACCOUNTS as usize);
    cluster.replicas.clear();
    depositors.iter().for_each(|task| task.abort());
    for number in replicas.start..replicas.end - 1 {
        std::fs::remove_dir_all(cluster.path(format!("replica-{number}/data"))).unwrap();
    }
    calls.lock().unwrap().clone()
}

fn money(cluster: &Cluster) -> i64 {
    let balance = |account| {
        cluster.run(&format!(r#"query smallbank.balance {{"account":{account}}}"#)).json(0)
    };
    (0..ACCOUNTS).map(|account| balance(account)["result"]["balance"].as_i64().unwrap()).sum()
}

/// Founds and starts the successor in `dir`, and gives the index of its cut and the receipts' files.
fn recover(
    cluster: &mut Cluster,
    genesis: &str,
    old: Range<usize>,
    dir: &str,
) -> (u64, Vec<String>) {
    let calls = deposit_until_the_disaster(cluster, old.clone());
    let (data, new) = (format!("replica-{}/data", old.end - 1), old.end..old.end + 4);
    let receipts: Vec<&Receipt> =
        calls.iter().filter_map(|(_, receipt)| receipt.as_ref()).collect();
    let name = |receipt: &Receipt| format!("{dir}-{}.json", receipt.index);
    receipts.iter().for_each(|it| iaccf::files::write_json(&cluster.path(name(it)), it).unwrap());
    let names: Vec<String> = receipts.iter().map(|it| name(it)).collect();
    let (all, heirs) = (names.join(" "), cluster.heirs(new.clone()));
    let draft = format!("successor draft --genesis {genesis} --data {data} {heirs} --out {dir}");
    cluster.run(&format!("{draft} --receipt {all}")).failed(1, "beyond the cut");
    let drafted = cluster.run(&format!("{draft} --give-up {all}")).json(0);
    let cut = drafted["cut"]["index"].as_u64().unwrap();
    let lost: BTreeSet<String> =
        receipts.iter().filter(|it| it.index > Index(cut)).map(|it| name(it)).collect();
    let reported = |list: &Value, field: &str| -> BTreeSet<String> {
        list.as_array().unwrap().iter().map(|it| it[field].as_str().unwrap().to_owned()).collect()
    };
    assert!(!lost.is_empty() && lost.len() < receipts.len());
    assert_eq!(reported(&drafted["losses"], "source"), lost);

    let sign = format!("successor sign {dir} --key member-0.key --genesis {genesis} --data {data}");
    cluster.run(&format!("{sign} --receipt {all}")).failed(3, "beyond the cut");
    assert_eq!(cluster.run(&sign).json(0)["state_checked"], true);
    cluster.run(&format!("successor finish {dir}")).failed(1, "2 signatures are missing");
    cluster.ratify(dir, [1, 3], "");
    // One replica has the first state, and the others get it from that.
    for number in new.clone() {
        cluster.copy_files(dir, &format!("replica-{number}"), |file| {
            number == new.start || file == "genesis.json"
        });
        cluster.start(number);
    }
    cluster.run("call smallbank.balance --timeout 1").failed(5, "in time");
    cluster.run(&format!("successor adopt {dir}/genesis.json")).json(0);
    cluster.await_status(new.clone(), cut);
    let first = cluster.run(r#"call smallbank.balance {"account":0} --receipt first.json"#).json(0);
    assert_eq!(first["index"], cut + 1);
    cluster.await_index(new.clone(), cut + 1);

    let audit = format!(
        "audit {all} first.json --genesis {dir}/genesis.json --data {data} --profile client.toml"
    );
    let audited = cluster.run(&audit).json(3);
    assert_eq!((&audited["verdict"], &audited["blamed"]), (&json!("lost"), &json!([])));
    assert_eq!(reported(&audited["lost"], "receipt"), lost);
    let verify =
        |file: &str| cluster.run(&format!("receipt verify {file} --genesis {dir}/genesis.json"));
    verify(lost.first().unwrap()).failed(3, "which member-0, member-1, member-3 signed");
    verify(&names[0]).json(0);

    // A sender learns whether its request ran, and cannot have it run again.
    for (request, receipt) in [&calls[0], calls.last().unwrap()] {
        let file = RequestFile { version: Version, request: request.clone() };
        iaccf::files::write_json(&cluster.path("request.json"), &file).unwrap();
        cluster.run("submit request.json").failed(1, "another service");
        let found = cluster
            .run(&format!("receipt fetch --request request.json --past {data} --out found.json"));
        match receipt.as_ref().filter(|it| it.index <= Index(cut)) {
            Some(receipt) => assert_eq!(found.json(0)["index"], receipt.index.0),
            None => found.failed(1, "did not run"),
        }
    }
    (cut, names.into_iter().filter(|name| !lost.contains(name)).collect())
}

#[test]
fn a_service_outlives_the_loss_of_three_disks_in_four_twice() {
    let mut cluster =
        Cluster::running(&format!("--app smallbank --accounts {ACCOUNTS} --checkpoint-interval 4"));
    cluster.pass(json!([{ "set_timeouts": { "clock_tolerance_ms": 20_000 } }]));
    cluster.write(
        "open.json",
        json!({ "actions": [{ "set_threshold": { "votes": 4 } }] }).to_string(),
    );
    let open = cluster.run("gov propose open.json --key member-0.key").json(0)["proposal"].clone();
    cluster.await_index(0..4, 5);
    cluster.run("mirror --db all.db --until-level").json(0);

    let (first_cut, mut kept) = recover(&mut cluster, "genesis.json", 0..4, "second");
    assert_eq!(
        cluster.run(&format!("gov show {}", open.as_str().unwrap())).json(0)["state"],
        "lapsed"
    );
    // The old replica that comes back finds nobody who listens.
    cluster.start(3);
    let (second_cut, more) = recover(&mut cluster, "second/genesis.json", 4..8, "third");
    kept.extend(more);

    let pasts = "--past replica-7/data --past replica-3/data";
    let history = cluster.run(&format!("watch --from 1 --until-level {pasts}")).lines(0);
    let indices: Vec<u64> = history.iter().map(|it| it["index"].as_u64().unwrap()).collect();
    assert_eq!(indices, (1..=second_cut + 1).collect::<Vec<_>>());
    let deposits =
        history.iter().filter(|it| it["procedure"] == "smallbank.deposit_checking").count();
    assert_eq!(money(&cluster), OPENING_BALANCE * ACCOUNTS as i64 + deposits as i64);
    assert_eq!(cluster.run("watch --from 1 --until-level").lines(0)[0]["index"], second_cut + 1);
    cluster.run(&format!("watch --from {first_cut} --until-level")).failed(1, "--past");
    cluster.run("receipt fetch 2 --out old.json").failed(1, "--past");
    cluster.run(&format!("receipt fetch 2 --out old.json {pasts}")).json(0);

    let audit = format!("audit {} old.json --genesis third/genesis.json", kept.join(" "));
    for sources in [
        "--data replica-3/data --data replica-7/data --data replica-9/data",
        "--profile client.toml",
    ] {
        assert_eq!(cluster.run(&format!("{audit} {sources}")).json(0)["verdict"], "consistent");
    }
    for data in ["replica-3/data", "replica-9/data"] {
        cluster.run(&format!("ledger verify --data {data} --genesis third/genesis.json")).json(0);
    }
    assert_eq!(
        cluster.run("ledger show --data replica-9/data").lines(0)[0]["index"],
        second_cut + 1
    );
    cluster.pass(json!([{ "set_timeouts": { "clock_tolerance_ms": 30_000 } }]));
    cluster.run("gov history").json(0);

    cluster.run("mirror --db all.db --until-level").failed(1, "--past");
    for (database, flags, first) in
        [("all.db", pasts, 1), ("new.db", pasts, 1), ("own.db", "", second_cut + 1)]
    {
        let last =
            cluster.run(&format!("mirror --db {database} --until-level {flags}")).json(0)["index"]
                .clone();
        let sql = rusqlite::Connection::open(cluster.path(database)).unwrap();
        let span = "SELECT min(idx), max(idx), count(*) FROM transactions";
        let (low, high, count): (i64, i64, i64) =
            sql.query_row(span, [], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?))).unwrap();
        assert_eq!((low as u64, json!(high), count), (first, last, high - low + 1), "{database}");
    }
    let state = |database: &str| -> String {
        let all = "SELECT group_concat(space || hex(key) || '=' || hex(value)) FROM state";
        rusqlite::Connection::open(cluster.path(database))
            .unwrap()
            .query_row(all, [], |row| row.get(0))
            .unwrap()
    };
    assert_eq!([state("all.db"), state("new.db")], [state("own.db"), state("own.db")]);
}
