//! A cheating quorum's checkpoint can hold anything. Execution must still depend on the state alone.

use crate::common::forge::Forge;
use crate::common::founders::{client_key, member, member_key, request};
use crate::common::memory::{MemoryDisk, MemoryStore};
use crate::modules::{COUNTER, by_tens, code, install};
use iaccf::crypto::{Digest, SecretKey, decode, encode};
use iaccf::execution::governance::{Action, Proposal};
use iaccf::execution::{Executor, RequestWindow};
use iaccf::kv::{Key, Snapshots, Store, StoreError, StorePosition, Value};
use iaccf::protocol::{Configuration, Evidence, Header, Outcome, Reply, Request, SeqNo};
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::Arc;

type State = BTreeMap<Key, Value>;

const CHARTER: &[u8] = b"\0charter";
const CODE: &[u8] = b"\0code/counter";
const RECORD: &[u8] = b"\0module/counter";

fn state_of(executor: &Executor) -> State {
    let snapshots = Snapshots::new(Arc::new(MemoryDisk::default()));
    let id = executor.save_checkpoint(&snapshots).unwrap();
    snapshots.open(&id).unwrap().unwrap().entries().map(Result::unwrap).collect()
}

/// An executor that started from a checkpoint.
struct Restored<'a> {
    forge: &'a Forge,
    executor: Executor,
}

impl<'a> Restored<'a> {
    fn new(forge: &'a Forge, state: State) -> Restored<'a> {
        Restored::after(forge.tip.header().clone(), forge, state)
    }

    fn after(header: Header, forge: &'a Forge, state: State) -> Restored<'a> {
        let store = Arc::new(MemoryStore::default());
        let position = StorePosition { seq: SeqNo(0), batch: None, checkpoint: Digest::ZERO };
        store.replace(Box::new(state.into_iter().map(Ok)), position).unwrap();
        let (application, window) = (forge.application.clone(), RequestWindow::default());
        let executor = Executor::new(&forge.lineage, application, store, header, window);
        Restored { forge, executor }
    }

    /// One batch with one call. Its outcome, if it may run, must be that of a cold executor.
    fn call(
        &mut self,
        key: &SecretKey,
        procedure: &str,
        arguments: impl ToString,
    ) -> Result<Option<Reply>, String> {
        let head = self.executor.head().clone();
        let index = head.next_index();
        let request = request(&self.forge.lineage, key, procedure, arguments, index, 0);
        let cold = Restored::after(head, self.forge, state_of(&self.executor)).run(&request);
        assert_eq!(self.run(&request), cold, "{procedure}, warm and cold");
        Ok(cold?.map(|outcome| outcome.reply))
    }

    fn run(&mut self, request: &Request) -> Result<Option<Outcome>, String> {
        let head = self.executor.head();
        let header = Header { first_index: head.next_index(), first: false, ..head.clone() };
        match self.executor.propose(header, Evidence::None, std::slice::from_ref(request)) {
            Ok(proposed) => Ok(proposed.batch.map(|batch| batch.transactions()[0].outcome.clone())),
            Err(local @ (StoreError::Damaged(_) | StoreError::Io(_))) => Err(local.to_string()),
            Err(other) => panic!("{other}"),
        }
    }

    fn vote(&mut self, by: usize, id: &Digest, approve: bool) -> Result<Option<Reply>, String> {
        self.call(member_key(by), "gov.vote", json!({ "proposal": id, "approve": approve }))
    }

    fn increment(&mut self) -> String {
        self.call(client_key(0), "counter.increment", "{}").unwrap().unwrap().text().into()
    }
}

/// A service with a counter, and the id of an upgrade to count by tens that lacks one vote.
fn about_to_upgrade(mut forge: Forge) -> (Forge, Digest) {
    install(&mut forge, "counter", COUNTER);
    let upgrade = Action::UpgradeModule { name: "counter".into(), code: by_tens() };
    let id = forge.propose(0, &[upgrade]).unwrap();
    (0..2).for_each(|member| drop(forge.vote(member, &id, true).unwrap()));
    (forge, serde_json::from_value(id).unwrap())
}

fn edit_proposal(state: &mut State, id: &Digest, edit: impl FnOnce(&mut Proposal)) {
    let stored = state.get_mut(&[b"\0proposal/", &id.0[..]].concat()[..]).unwrap();
    let mut proposal = decode(stored).unwrap();
    edit(&mut proposal);
    *stored = encode(&proposal).into();
}

/// The charter starts with the configuration.
fn edit_configuration(forge: &Forge, state: &mut State, edit: impl FnOnce(&mut Configuration)) {
    let mut configuration = forge.executor.configuration().unwrap();
    let (stored, length) = (state.get_mut(CHARTER).unwrap(), encode(&configuration).len());
    edit(&mut configuration);
    *stored = [&encode(&configuration)[..], &stored[length..]].concat().into();
}

#[test]
fn code_stored_under_the_hash_of_its_successor_does_not_outlive_an_upgrade_or_an_undo() {
    let (forge, upgrade) = about_to_upgrade(Forge::kv());
    let mut state = state_of(&forge.executor);
    state.get_mut(RECORD).unwrap()[..32].copy_from_slice(&Digest::of_parts(&[&by_tens().0]).0);
    let mut replica = Restored::new(&forge, state);
    assert_eq!(replica.increment(), r#"{"count":1}"#);
    replica.vote(2, &upgrade, true).unwrap();
    assert_eq!(replica.increment(), r#"{"count":11}"#);
    (0..2).for_each(|_| drop(replica.executor.undo()));
    assert_eq!(replica.increment(), r#"{"count":2}"#);
}

#[test]
fn a_module_named_after_the_place_of_code_cannot_be_called() {
    let (forge, _) = about_to_upgrade(Forge::kv());
    let mut state = state_of(&forge.executor);
    state.insert(b"\0module/\0code"[..].into(), state[RECORD].clone());
    state.insert(b"\0code/\0code"[..].into(), state[CODE].clone());
    let called = Restored::new(&forge, state).call(client_key(0), "\0code.increment", "{}");
    assert!(!matches!(called, Ok(Some(Reply::Result(_)))), "{called:?}");
}

#[test]
fn a_proposal_with_more_votes_against_it_than_members_stays_open() {
    let (forge, id) = about_to_upgrade(Forge::kv());
    let mut state = state_of(&forge.executor);
    edit_proposal(&mut state, &id, |proposal| proposal.summary.no = vec!["nobody".into(); 9]);
    let reply = Restored::new(&forge, state).vote(2, &id, false).unwrap().unwrap();
    assert!(reply.text().contains(r#""state":"open""#), "{reply:?}");
}

#[test]
fn governance_state_beyond_the_limits_that_bound_its_work_is_damaged() {
    let (forge, id) = about_to_upgrade(Forge::kv());
    let configurations: [fn(&mut Configuration); 4] = [
        |it| it.settings.max_batch_bytes += 1,
        |it| it.settings.max_batch_transactions = u32::MAX,
        |it| it.members.extend(vec![member(9); 1000]),
        |it| it.replicas.extend(vec![it.replicas[0].clone(); 1000]),
    ];
    let proposals: [fn(&mut Proposal); 2] = [
        |it| it.actions = vec![Action::SetOpen { open: false }; 1001],
        |it| it.summary.proposer = "x".repeat(9 << 20),
    ];
    let mut states = vec![state_of(&forge.executor); 6];
    for (state, edit) in states.iter_mut().zip(configurations) {
        edit_configuration(&forge, state, edit);
    }
    for (state, edit) in states[4..].iter_mut().zip(proposals) {
        edit_proposal(state, &id, edit);
    }
    for (case, state) in states.into_iter().enumerate() {
        let voted = Restored::new(&forge, state).vote(2, &id, true).map(drop);
        assert_eq!(voted, Err("the governance state is damaged".into()), "case {case}");
    }
}

#[test]
fn a_seek_does_not_walk_over_keys_that_are_too_long_to_have_been_written() {
    let mut forge = Forge::kv();
    let seeker = r#"(module
      (import "iaccf_v1" "seek" (func $seek (param i32 i32 i32 i32) (result i32)))
      (memory (export "memory") 1) (data (i32.const 256) "\ff")
      (func (export "seek") (drop (call $seek (i32.const 0) (i32.const 257) (i32.const 0) (i32.const 0)))))"#;
    install(&mut forge, "m", seeker);
    let mut state = state_of(&forge.executor);
    let mut seek_past = |ending: &[u8]| {
        state.insert([b"m/", &[0; 256][..], ending].concat().into(), Value::new());
        Restored::new(&forge, state.clone()).call(client_key(0), "m.seek", "{}")
    };
    assert_eq!(seek_past(b""), Ok(Some(Reply::Result("{}".into()))));
    assert_eq!(seek_past(b"a"), Err("a module's data is damaged".into()));
}

#[test]
fn a_value_too_long_for_any_result_is_not_copied_whole() {
    let forge = Forge::kv();
    let mut state = state_of(&forge.executor);
    state.insert(b"kv/k"[..].into(), vec![b'v'; 12 << 20].into());
    let mut replica = Restored::new(&forge, state);
    for (procedure, arguments) in [("kv.get", r#"{"key":"k"}"#), ("kv.scan", "{}")] {
        let index = replica.executor.head().next_index();
        let request = request(&forge.lineage, client_key(0), procedure, arguments, index, 0);
        let (outcome, largest) = crate::out_of_memory::largest_allocation(|| replica.run(&request));
        assert_eq!(
            outcome.unwrap().unwrap().reply.text(),
            "a result may have 2097152 bytes at most"
        );
        assert!(largest < 12 << 20, "{procedure} allocated {largest} bytes");
    }
}

fn damage(state: &mut State, random: &mut fastrand::Rng) {
    let pick = |random: &mut fastrand::Rng| random.choice(state.keys()).unwrap().clone();
    let key = match random.u8(..6) {
        0 => CHARTER.into(),
        1 => random.choice([CODE, RECORD]).unwrap().into(),
        _ => pick(random),
    };
    let other = state[&pick(random)].clone();
    let value = state.entry(key.clone()).or_default();
    // Counts and limits lie near the end of the charter, and votes near the start of a proposal.
    let near = random.usize(..=value.len().min(160));
    let at =
        random.choice([near, value.len() - near, random.clone().usize(..=value.len())]).unwrap();
    match random.u8(..12) {
        0 => drop(state.remove(&key)),
        1 => *value = other,
        2 => value.truncate(at),
        3 => *value = code(&COUNTER.replace("(i64.const 1)))", "(i64.const 7)))")).0.into(),
        4 => drop(state.insert([&key[..], &[random.u8(..)]].concat().into(), other)),
        _ => {
            let byte = random.choice([0, 1, 0x7f, 0x80, 0xff]).unwrap();
            value[at..].iter_mut().take(1 << random.u8(..4)).for_each(|old| *old = byte);
        }
    }
}

#[test]
fn any_damage_to_the_state_gives_the_same_outcomes_warm_or_cold_and_never_a_panic() {
    let services = [Forge::kv(), Forge::bank(4, 2)].map(|forge| {
        let (mut forge, upgrade) = about_to_upgrade(forge);
        forge.call(client_key(0), "counter.increment", "{}").unwrap();
        drop(forge.call(client_key(0), "kv.put", r#"{"key":"k","value":"v"}"#));
        let other = forge.propose(1, &[Action::SetThreshold { votes: Some(1) }]).unwrap();
        (0..2).for_each(|member| drop(forge.vote(member, &other, true).unwrap()));
        (forge, [json!(upgrade), other])
    });
    let (mut results, mut errors, mut stops) = (0, 0, 0);
    for seed in 0..600 {
        let (mut random, (forge, ids)) =
            (fastrand::Rng::with_seed(seed), &services[seed as usize % 2]);
        let mut state = state_of(&forge.executor);
        (0..random.u8(1..4)).for_each(|_| damage(&mut state, &mut random));
        if random.bool()
            && let Some(hash) = state.get_mut(RECORD).and_then(|it| it.get_mut(..32))
        {
            hash.copy_from_slice(&Digest::of_parts(&[&by_tens().0]).0);
        }
        let mut replica = Restored::new(forge, state);
        drop((replica.executor.register(), replica.executor.readers()));
        for _ in 0..12 {
            let (id, amount) = (&ids[random.usize(..2)], random.choice([1, i64::MAX, i64::MIN]));
            let own = [
                ("kv.scan", json!({})),
                ("kv.cas", json!({ "key": "k", "expected": "v", "value": null })),
                ("smallbank.write_check", json!({ "account": 0, "amount": amount })),
                ("smallbank.transact_savings", json!({ "account": 1, "amount": amount })),
                ("smallbank.amalgamate", json!({ "from": 0, "to": 1 })),
                ("smallbank.send_payment", json!({ "from": 1, "to": 0, "amount": amount })),
            ];
            let actions = [Action::InstallModule { name: "new".into(), code: by_tens() }];
            let (procedure, arguments) = match random.u8(..14) {
                0..4 => ("counter.increment", json!({})),
                4..7 => ("gov.vote", json!({ "proposal": id, "approve": random.u8(..4) > 0 })),
                7 => ("gov.withdraw", json!({ "proposal": id })),
                8 => ("gov.show", json!({ "proposal": id })),
                9 => ("gov.list", json!({})),
                10 => (
                    "gov.propose",
                    json!({ "configuration": forge.lineage.current().id, "actions": actions }),
                ),
                _ => random.choice(own).unwrap(),
            };
            match replica.call(member_key(random.usize(1..4)), procedure, arguments) {
                Ok(Some(Reply::Result(_))) => results += 1,
                Ok(_) => errors += 1,
                Err(_) => stops += 1,
            }
            match random.u8(..8) {
                0 => (0..2).for_each(|_| drop(replica.executor.undo())),
                1 => drop(replica.executor.commit()),
                _ => {}
            }
        }
    }
    assert!(results > 500 && errors > 500 && stops > 500, "{results} {errors} {stops}");
}
