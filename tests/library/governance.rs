use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding, member, member_key, replica};
use iaccf::crypto::PublicKey;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::execution::{Founding, Screening};
use iaccf::protocol::{Access, Endorsement, Index, Refusal, Replica};
use serde_json::json;
use std::sync::Arc;

fn remove(number: usize) -> Action {
    Action::RemoveReplica { name: format!("replica-{number}") }
}

#[test]
fn impossible_proposals_are_refused_with_the_reason() {
    let mut forge = Forge::kv();
    forge.pass(&[remove(3), Action::AddReplica(replica(4, 3))]);
    let unendorsed = Replica { name: "other".into(), ..replica(5, 0) };
    for (actions, reason) in [
        (vec![], "1 to 1000 actions"),
        (vec![remove(9)], "no replica named replica-9"),
        (vec![remove(0), remove(1)], "remove 1 of 4"),
        (vec![Action::AddReplica(replica(5, 0)), Action::AddReplica(replica(6, 0))], "may add 1"),
        (vec![Action::AddReplica(replica(0, 0))], "two replicas are named"),
        (vec![Action::AddReplica(replica(3, 0))], "has served before"),
        (vec![Action::AddReplica(replica(5, 9))], "no member's"),
        (vec![Action::AddReplica(unendorsed)], "does not verify"),
        (vec![Action::RemoveMember { name: "member-1".into() }], "no member's"),
        (
            vec![Action::RotateMemberKey {
                name: "member-1".into(),
                key: member(9).key,
                endorsements: vec![],
            }],
            "needs an endorsement",
        ),
        (vec![Action::SetThreshold { votes: Some(5) }], "from 1 to 4"),
        (
            vec![Action::SetTimeouts { view_timeout_ms: Some(0), clock_tolerance_ms: None }],
            "view_timeout_ms",
        ),
        (
            vec![Action::SetReplicaAddress {
                name: "replica-0".into(),
                peer_address: Some("::1:80".into()),
                client_address: None,
            }],
            "not an address",
        ),
        (vec![Action::AdmitClient { key: PublicKey([0; 32]) }], "not a safe"),
        (vec![Action::RevokeClient { key: client_key(0).public() }], "not admitted"),
        (vec![Action::SetOpen { open: true }], "change nothing"),
    ] {
        let message = forge.propose(0, &actions).unwrap_err();
        assert!(message.contains(reason), "{actions:?}: {message}");
    }
    let stale = json!({ "configuration": forge.lineage.epochs()[0].id, "actions": [remove(0)] });
    assert!(
        forge
            .call(member_key(0), "gov.propose", stale)
            .unwrap_err()
            .contains("not the current one")
    );
}

#[test]
fn proposals_pass_are_rejected_withdrawn_or_lapse() {
    let mut forge = Forge::kv();
    let [passing, rejected, withdrawn, lapsing] =
        [0, 1, 2, 3].map(|number| forge.propose(number, &[remove(number)]).unwrap());
    assert_eq!(
        [0, 1].map(|member| forge.vote(member, &rejected, false).unwrap()),
        ["open", "rejected"]
    );
    assert!(
        forge
            .call(member_key(0), "gov.withdraw", json!({ "proposal": withdrawn }))
            .unwrap_err()
            .contains("only its proposer")
    );
    forge.call(member_key(2), "gov.withdraw", json!({ "proposal": withdrawn })).unwrap();
    forge.vote(0, &passing, true).unwrap();
    assert!(forge.vote(0, &passing, true).unwrap_err().contains("already voted"));
    assert!(forge.vote(9, &passing, true).unwrap_err().contains("only a member"));
    assert_eq!(
        [1, 2].map(|member| forge.vote(member, &passing, true).unwrap()),
        ["open", "passed"]
    );
    forge.hand_over(forge.executor.configuration().unwrap());
    let list = forge.call(client_key(0), "gov.list", "{}").unwrap();
    let states: Vec<_> = list
        .as_array()
        .unwrap()
        .iter()
        .map(|summary| (&summary["proposal"], summary["state"].as_str().unwrap()))
        .collect();
    assert_eq!(
        states,
        [
            (&lapsing, "lapsed"),
            (&withdrawn, "withdrawn"),
            (&rejected, "rejected"),
            (&passing, "passed")
        ]
    );
}

#[test]
fn keys_rotate_and_settings_change() {
    let mut forge = Forge::kv();
    let renewed = Replica {
        endorsement: Endorsement::sign(member_key(9), "replica-3", &replica(3, 3).key),
        ..replica(3, 3)
    };
    let rotated = Replica::endorsed(
        member_key(0),
        "replica-0",
        replica(8, 0).key,
        "[::1]:1",
        "host.example:2",
    );
    forge.pass(&[
        Action::RotateMemberKey {
            name: "member-3".into(),
            key: member(9).key,
            endorsements: vec![renewed],
        },
        Action::RotateReplicaKey(rotated.clone()),
        Action::SetThreshold { votes: Some(1) },
        Action::SetBatchLimits { max_batch_transactions: Some(2), max_batch_bytes: None },
    ]);
    assert_eq!(forge.lineage.current().configuration.replicas[3], rotated);
    assert!(forge.propose(3, &[remove(1)]).is_err());
    let requests: Vec<_> = (0..3).map(|_| forge.put_request("x")).collect();
    assert_eq!(forge.add(&requests).header().count, 2);
    let proposal = forge.propose(9, &[remove(1)]).unwrap();
    assert_eq!(forge.vote(9, &proposal, true).unwrap(), "passed");
}

#[test]
fn a_closed_service_admits_only_members_and_listed_keys() {
    let mut forge =
        Forge::new(Founding { access: Access::default(), ..founding(4, SMALL) }, Arc::new(Kv));
    let (request, key) = (forge.put_request("x"), client_key(0).public());
    let is_admitted = |forge: &Forge| {
        let verdict = forge.executor.screen(std::slice::from_ref(&request)).unwrap()[0];
        assert_eq!(forge.executor.readers().unwrap().admits(&key), verdict == Screening::Fresh);
        verdict != Screening::Refused(Refusal::Unlisted)
    };
    assert!(!is_admitted(&forge));
    for (action, admitted) in [
        (Action::AdmitClient { key }, true),
        (Action::RevokeClient { key }, false),
        (Action::SetOpen { open: true }, true),
    ] {
        forge.pass(&[action]);
        assert_eq!(is_admitted(&forge), admitted);
    }
    assert_eq!(forge.lineage.current().number, 0);
}

#[test]
fn a_governance_transaction_ends_its_batch_and_later_headers_name_it() {
    let mut forge = Forge::kv();
    let arguments = json!({ "configuration": forge.lineage.current().id, "actions": [remove(0)] });
    let requests = [
        forge.request(client_key(0), "gov.propose", &arguments),
        forge.request(member_key(0), "gov.propose", &arguments),
        forge.put_request("x"),
    ];
    assert_eq!(forge.add(&requests).header().count, 2);
    assert_eq!(forge.put("y").header.last_governance, Index(2));
}
