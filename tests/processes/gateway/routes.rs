//! One service, taken through every route, status and code that the document has.

use super::contract::{Contract, DOCUMENT};
use super::harness::{Compact, Gateway, file_of};
use super::{DEPOSIT, HASTY, ONE, access, bundle, level, signed, verified};
use crate::cluster::{Cluster, eventually};
use crate::common::bundles::unsigned;
use crate::common::founders::client_key;
use crate::probes::metric;
use crate::rules::{await_rules, set_rules};
use iaccf::crypto::Digest;
use iaccf::protocol::{Index, Request, RequestBody, Rules};
use serde_json::{Value, json};

const BALANCE: (&str, &str) = ("smallbank.balance", r#"{"account":0}"#);
const WINDOW: usize = 100;
const REQUESTS: &str = "/v1/requests";

#[test]
fn every_documented_route_status_and_code_is_seen_and_no_other() {
    let options = format!("--app smallbank --accounts 4 --rules 1 --request-window {WINDOW}");
    let (mut cluster, api) = (Cluster::running(&options), &Contract::new());
    let gateway = &Gateway::start(&cluster, "--sign --max-connections 16").ready();
    access::only_named_hosts_origins_and_the_token_get_in(&cluster, api);
    signing(&cluster, api, gateway);
    moving_to_bundles(&cluster, api, gateway);
    relaying(&cluster, api);
    refusing(&cluster, api, gateway);
    reading(&mut cluster, api, gateway);
    losing_the_service(&mut cluster, api);
    closing_the_service(&cluster, api, gateway);
    let mut unseen = api.unseen();
    unseen.retain(|answer| !super::successors::ANSWERS.contains(&answer.as_str()));
    // That takes a quorum of liars. The feed's own tests show that it is noticed.
    assert_eq!(unseen, ["forked"]);
}

fn signing(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let large = "{ \"account\" : 1,\n\t\"amount\": 9223372036854773807 }\n";
    let as_curl = ["Content-Type: application/x-www-form-urlencoded"];
    let called = api.ask(gateway, &format!("POST {DEPOSIT}"), &as_curl, large).json();
    let receipt = verified(cluster, &called["receipt"]);
    assert_eq!(receipt.transaction.request.arguments(), large);
    assert_eq!(called["index"], receipt.index.0);
    assert_eq!(
        api.get(gateway, &format!("/v1/receipts/{}", receipt.index)).json()["header"],
        called["receipt"]["header"]
    );
    for route in ["call", "query"] {
        let answer =
            api.post(gateway, &format!("/v1/{route}/smallbank.balance"), r#"{"account":1}"#);
        assert_eq!(answer.json()["result"], json!({ "balance": i64::MAX }));
        assert_eq!(answer.json()["result_text"], format!(r#"{{"balance":{}}}"#, i64::MAX));
        let failed = api.post(gateway, &format!("/v1/{route}/smallbank.balance"), "").json();
        assert!(failed["error"].as_str().unwrap().contains("account"), "{failed}");
        assert_eq!(
            failed
                .get("receipt")
                .map(|it| verified(cluster, it).transaction.request.arguments() == "{}"),
            (route == "call").then_some(true)
        );
    }
    let page = api.get(gateway, &format!("/v1/transactions?from={}&limit=1", receipt.index)).json();
    assert_eq!(page["transactions"][0]["arguments"]["amount"], i64::MAX - 2000);

    let member = cluster.genesis().current().configuration.members[0].key;
    let proposal = json!({ "configuration": receipt.header.configuration, "actions": [{ "set_open": { "open": false } }] });
    let propose = |caller: &str| {
        api.post(gateway, &format!("/v1/query/gov.propose{caller}"), proposal.to_string()).json()
    };
    assert_eq!(propose(&format!("?as={member}"))["result"]["state"], "open");
    assert!(propose("")["error"].is_string());
}

/// It also makes a handover, which later answers then carry.
fn moving_to_bundles(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let service = api.get(gateway, "/v1/service").json();
    assert_eq!(
        service["genesis"],
        serde_json::from_str::<Value>(&cluster.read("genesis.json")).unwrap()
    );
    assert_eq!(
        (&service["bundles"], &service["min_index"]),
        (&json!(false), &json!(level(cluster) + 1))
    );
    assert_eq!(service["signer"], cluster.run("key show client.key").json(0)["public_key"]);
    api.post(gateway, REQUESTS, file_of(&bundle(cluster, 1, &[BALANCE; 2])))
        .problem(409, "no_bundles");
    cluster.pass(set_rules(2));
    await_rules(cluster, 2);
    cluster.pass(json!([{ "set_threshold": { "votes": 2 } }]));
    // The cache gets each handover at once, since a gateway may be killed.
    std::fs::remove_file(cluster.path("client.cache.json")).unwrap();
    let _learner = Gateway::start(cluster, "");
    eventually("the cache is written", || cluster.path("client.cache.json").exists().then_some(()));
}

fn relaying(cluster: &Cluster, api: &Contract) {
    let (relay, lineage) = (&Gateway::start(cluster, "").ready(), cluster.genesis());
    eventually("the handover is known", || {
        api.get(relay, "/v1/service").json()["handovers"].get(0).cloned()
    });
    assert_eq!(api.get(relay, "/v1/service").json()["signer"], Value::Null);
    api.post(relay, DEPOSIT, ONE).problem(403, "not_signing");

    cluster.run(r#"call smallbank.balance {"account":0} --sign-only request.json"#).json(0);
    let receipts =
        api.post(relay, REQUESTS, cluster.read("request.json")).json()["receipts"].clone();
    assert_eq!(
        cluster.run("submit request.json").json(0)["index"],
        verified(cluster, &receipts[0]).index.0
    );

    // The first waits in the gateway for the others. Together, they may share a batch and need flanks.
    let next = level(cluster) + 1;
    let requests = [
        signed(cluster, next + 33, BALANCE.0, BALANCE.1),
        bundle(cluster, next, &[BALANCE; 29]),
        bundle(cluster, next, &[("smallbank.nothing", "{}"), BALANCE, BALANCE]),
        signed(cluster, next, BALANCE.0, BALANCE.1),
    ];
    let target = "POST /v1/requests?form=compact";
    let sent = requests.each_ref().map(|request| {
        let mut connection = relay.connect();
        connection.send(target, &[], &file_of(request)).unwrap();
        connection
    });
    for (request, mut connection) in requests.iter().zip(sent) {
        let response = connection.receive(true).unwrap();
        api.check(target, &response);
        let compact = Compact::verified(&response, request, &lineage);
        let receipts = api.post(relay, REQUESTS, file_of(request)).json()["receipts"].take();
        assert_eq!(receipts.as_array().unwrap().len(), request.calls());
        for (position, outcome) in compact.outcomes.iter().enumerate() {
            let receipt = verified(cluster, &receipts[position]);
            assert_eq!(
                (receipt.index, &receipt.transaction.outcome),
                (compact.index + position as u64, outcome)
            );
            assert_eq!(receipt.transaction.request.signed_id(), request.id());
        }
    }
    assert_eq!(level(cluster), next + 33);
}

fn refusing(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let (before, relay) = (level(cluster), &Gateway::start(cluster, "").ready());
    let refuse = |request: &Request, status, code| {
        api.post(relay, REQUESTS, file_of(request)).problem(status, code)
    };
    let (good, two) =
        (signed(cluster, before, BALANCE.0, BALANCE.1), bundle(cluster, before, &[BALANCE; 2]));
    let changed = RequestBody { min_index: Index(1), ..good.body().clone() };
    refuse(&Request::new(changed, good.authenticator()), 400, "bad_signature");
    refuse(&unsigned(&two), 400, "bad_signature");
    refuse(
        &RequestBody { service: Digest::ZERO, ..good.body().clone() }.sign(client_key(0)),
        400,
        "wrong_service",
    );
    refuse(&two.call(1).unwrap(), 400, "bad_bundle");
    refuse(&bundle(cluster, before, &[BALANCE, ("gov.vote", "{}")]), 400, "bad_bundle");
    refuse(&signed(cluster, before, &"p".repeat(129), "{}"), 413, "too_large");
    let announcement = signed(cluster, before, Request::ANNOUNCE, "{}").body().clone();
    refuse(&Request::announce(announcement.clone(), Rules(3), client_key(0)), 403, "unlisted");
    for (number, reason) in (0..4)
        .flat_map(|n| ["bad_signature", "wrong_service", "too_large", "unlisted"].map(|it| (n, it)))
    {
        let series = format!(r#"iaccf_refusals_total{{reason="{reason}"}}"#);
        assert_eq!(
            metric(cluster, number, &series),
            Some(0.0),
            "a replica got a request that is {reason}"
        );
    }
    let member = iaccf::files::read_secret_key(&cluster.path("member-0.key")).unwrap();
    let announcement = RequestBody { client: member.public(), ..announcement };
    refuse(&Request::announce(announcement, Rules(3), &member), 409, "unknown_rules");

    let hasty = &Gateway::start(cluster, &format!("--sign --state hasty {HASTY}")).ready();
    api.post(hasty, REQUESTS, file_of(&signed(cluster, u64::MAX, BALANCE.0, BALANCE.1)))
        .problem(503, "ahead");
    for path in [REQUESTS, DEPOSIT, "/v1/query/smallbank.balance"] {
        for body in [&b"{"[..], b"account=0", b"\"\xff\""] {
            api.post(gateway, path, body).problem(400, "malformed");
        }
        api.post(gateway, &format!("{path}?dry=true"), ONE).problem(400, "malformed");
        let target = format!("POST {path}");
        api.ask(gateway, &target, &["Content-Length: 9000000"], "").problem(413, "too_large");
        api.ask(hasty, &target, &["Content-Length: 2"], "{").problem(408, "slow_body");
        assert_eq!(api.get(gateway, path).headers["allow"], "POST");
    }
    api.post(gateway, &format!("/v1/call/{}", "p".repeat(129)), "{}").problem(413, "too_large");
    for path in [
        "receipts/-1",
        "receipts/18446744073709551616",
        "transactions?limit=0",
        "watch?from=x",
        "watch?token=x",
    ] {
        api.get(gateway, &format!("/v1/{path}")).problem(400, "malformed");
    }
    api.ask(gateway, "GET /v1/watch", &["Last-Event-ID: x"], "").problem(400, "malformed");
    for path in ["/v1/receipts/0", &format!("/v1/receipts/{}", u64::MAX), "/v2/service"] {
        api.get(gateway, path).problem(404, "not_found");
    }
    api.post(gateway, "/v1/service", "").problem(405, "wrong_method");
    assert_eq!(level(cluster), before);
}

fn reading(cluster: &mut Cluster, api: &Contract, gateway: &Gateway) {
    let (mut paged, mut next) = (Vec::new(), json!(1));
    while let page =
        api.get(gateway, &format!("/v1/transactions?from={next}&limit=20&receipts=true")).json()
        && page["next"] != next
    {
        paged.extend(page["transactions"].as_array().unwrap().iter().cloned());
        next = page["next"].clone();
    }
    let mut resumed = api.watch(gateway, "?from=1&receipts=true", &["Last-Event-ID: 2"]).unwrap();
    let printed = cluster.run("watch --from 1 --until-level").lines(0);
    assert_eq!(paged.len(), printed.len());
    for (mut entry, line) in paged.into_iter().zip(printed) {
        let receipt = verified(cluster, &entry.as_object_mut().unwrap().remove("receipt").unwrap());
        assert_eq!(
            (json!(receipt.index), json!(receipt.transaction.request.id())),
            (line["index"].clone(), line["request"].clone())
        );
        assert_eq!(entry, line);
        if receipt.index > Index(2) {
            assert_eq!(
                verified(cluster, &resumed.data()["receipt"]).transaction,
                receipt.transaction
            );
        }
    }
    let far = api.get(gateway, &format!("/v1/transactions?from={}", u64::MAX)).json();
    assert_eq!(far, json!({ "transactions": [], "next": u64::MAX }));

    let mut fresh = api.watch(gateway, "", &[]).unwrap();
    assert_eq!(fresh.block().unwrap(), format!("id: {}", level(cluster)));
    api.get(gateway, "/v1/watch").problem(503, "busy");
    cluster.kill(cluster.primary());
    let called = api.post(gateway, DEPOSIT, ONE).json();
    assert_eq!([&called["index"], &fresh.data()["index"], &resumed.data()["index"]], [&next; 3]);

    let metrics = api.get(gateway, "/metrics").body;
    for series in [
        "streams 2",
        "quorum 3",
        r#"responses_total{route="/v1/watch",status="503"} 1"#,
        r#"responses_total{route="other",status="404"} 1"#,
    ] {
        assert!(metrics.contains(&format!("\niaccf_gateway_{series}\n")), "{series} in {metrics}");
    }
    drop(fresh);
    eventually("the seat is free again", || api.watch(gateway, "", &[]));
    assert_eq!(api.get(gateway, "/openapi.json").body, DOCUMENT);
    assert_eq!(gateway.connect().ask("HEAD /healthz", &[], b"").unwrap().status, 200);
}

/// With every replica down, what was sent is unknown, and all else is busy.
fn losing_the_service(cluster: &mut Cluster, api: &Contract) {
    let (options, before) = (format!("--sign --state lost {HASTY}"), level(cluster));
    let hasty = Gateway::start(cluster, &options).ready();
    assert_eq!(api.get(&hasty, "/readyz").body, "ready");
    let mut stopping = Gateway::start(cluster, "--sign --state stopping").ready();
    let mut events = api.watch(&stopping, "", &[]).unwrap();
    cluster.replicas.clear();
    let call = |gateway: &Gateway, key: &str| {
        api.ask(gateway, &format!("POST {DEPOSIT}"), &[&format!("Idempotency-Key: {key}")], ONE)
    };
    let [soon, _] = ["soon", "late"]
        .map(|key| call(&hasty, key).problem(504, "outcome_unknown")["request"].to_string());
    let plain =
        api.post(&hasty, DEPOSIT, ONE).problem(504, "outcome_unknown")["request"].to_string();
    let never = file_of(&signed(cluster, 1, BALANCE.0, BALANCE.1));
    api.post(&hasty, REQUESTS, &never).problem(504, "outcome_unknown");
    eventually("it is not ready", || {
        Some(api.get(&hasty, "/readyz")).filter(|answer| answer.status == 503)
    });
    eventually("it has no service", || {
        Some(api.get(&hasty, "/v1/service")).filter(|answer| answer.status == 503)
    });
    assert_eq!(api.get(&hasty, "/healthz").body, "ok");
    drop(hasty);

    // The gateway asks for a body once it has taken the request on.
    let mut under_way = stopping.connect();
    let headers = ["Expect: 100-continue", &format!("Content-Length: {}", ONE.len())];
    assert_eq!(
        under_way.ask(&format!("POST {DEPOSIT}"), &headers, ONE.as_bytes()).unwrap().status,
        100
    );
    stopping.process.signal(libc::SIGTERM);
    assert!(
        under_way.receive(true).unwrap().problem(504, "outcome_unknown")["request"].is_object()
    );
    assert_eq!((events.data()["code"].take(), events.block()), (json!("unavailable"), None));
    assert_eq!(stopping.process.exit_code(), Some(0));

    let blind = Gateway::start(cluster, &options);
    for path in ["service", "receipts/1", "transactions", "watch"] {
        api.get(&blind, &format!("/v1/{path}")).problem(503, "unavailable");
    }
    for (path, body) in
        [(REQUESTS, &never[..]), (DEPOSIT, ONE.as_bytes()), ("/v1/query/smallbank.balance", b"")]
    {
        assert_eq!(api.post(&blind, path, body).problem(503, "unavailable").get("request"), None);
    }
    drop(blind);

    cluster.start_all();
    let back = &Gateway::start(cluster, "--sign --state lost");
    let found =
        |request: &str| api.post(back, REQUESTS, request).json()["receipts"][0]["index"].take();
    assert_eq!([found(&plain), found(&plain)], [before + 1; 2]);
    assert_eq!([call(back, "soon").json()["index"].take(), found(&soon)], [before + 2; 2]);
    api.post(
        back,
        "/v1/requests?form=compact",
        file_of(&bundle(cluster, before, &[BALANCE; WINDOW])),
    )
    .json();
    // Past the window, a key still gives what ran, and what did not run is not signed anew.
    assert_eq!(call(back, "soon").json()["index"], before + 2);
    call(back, "late").problem(410, "expired");
    api.post(back, REQUESTS, &never).problem(410, "expired");
    api.ask(back, &format!("POST {DEPOSIT}"), &["Idempotency-Key: soon"], "{}")
        .problem(422, "key_reused");
    assert_eq!(level(cluster), before + 2 + WINDOW as u64);
}

fn closing_the_service(cluster: &Cluster, api: &Contract, gateway: &Gateway) {
    let admit = json!({ "admit_client": { "key": client_key(0).public() } });
    let next = level(cluster) + 1;
    cluster.pass(json!([{ "set_open": { "open": false } }, admit]));
    eventually("it may not read", || {
        Some(api.get(gateway, "/v1/transactions")).filter(|answer| answer.status != 200)
    })
    .problem(403, "unlisted");
    eventually("it signs within the window", || {
        (api.get(gateway, "/v1/service").json()["min_index"].as_u64() > Some(next)).then_some(())
    });
    assert!(api.post(gateway, DEPOSIT, ONE).problem(403, "unlisted")["request"].is_object());
    // A request is judged by its own key.
    api.post(gateway, REQUESTS, file_of(&signed(cluster, next, BALANCE.0, BALANCE.1))).json();
}
