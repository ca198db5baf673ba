//! History in the cold folder: what moves, what is answered, and what is left after any failure.

use crate::common::cold::{Keeper, cold_files};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{founding, member_key, replica, replica_key};
use crate::common::memory::{MemoryDisk, Power};
use iaccf::actors::Envelope;
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::execution::ToExecution;
use iaccf::actors::ledger_writer::{ReadFrom, ToLedger};
use iaccf::audit::{CaseKind, Docket, Fact};
use iaccf::crypto::encode;
use iaccf::disk::{Disk, DiskFile};
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::ledger::{Entry, Inspection, Ledger, Promises};
use iaccf::net::{ClientMessage, ServerMessage};
use iaccf::protocol::{Batch, Index, Parameters, Refusal, Rules, Salt, SeqNo, View};
use std::io;
use std::sync::Arc;

const PARAMETERS: Parameters = Parameters { request_window: 4, ..SMALL };

/// A log with a losing branch, a conflict, a view change and a handover, all of them old.
struct Past {
    forge: Forge,
    log: Arc<MemoryDisk>,
    /// All that a client can ask about it, each with the answer before anything moved.
    answers: Vec<(ClientMessage, Vec<u8>)>,
}

impl Past {
    fn under(rules: u32) -> Past {
        let begin = || {
            let mut forge = Forge::new(founding(4, PARAMETERS).under(Rules(rules)), Arc::new(Kv));
            forge.pad(2);
            forge
        };
        let (mut forge, mut loser) = (begin(), begin());
        let lost_receipt = loser.put("lost");
        let lost = loser.batches.last().unwrap().clone();
        forge.start_view(View(1));
        let receipt = forge.put("kept");
        forge.pass(&[Action::AddReplica(replica(4, 0))]);
        forge.pad(26);

        let log = Arc::new(MemoryDisk::default());
        Ledger::create(&*log, Salt([1; 16])).unwrap();
        let key = replica_key(0).public();
        let mut ledger = Ledger::open(log.clone(), &forge.lineage, key, 16 << 10).unwrap().0;
        let mut groups = forge.entries();
        let (name, openings) = (lost.reference(), loser.certificate(&lost.id()));
        let branch = vec![
            Entry::Batch(lost),
            Entry::Tail(loser.tail(name.seq)),
            Entry::Conflict(name, openings),
        ];
        groups.insert(name.seq.0 as usize - 1, branch);
        for group in groups {
            group.into_iter().for_each(|entry| ledger.append(entry));
            ledger.sync(Promises::fresh(ledger.lineage().current().id)).unwrap();
        }

        let names = forge.batches.iter().map(|batch| batch.reference()).chain([name]);
        let mut questions: Vec<_> = names
            .flat_map(|name| {
                [
                    ClientMessage::FetchBatch(name.seq, name.id),
                    ClientMessage::FetchTail(name.seq, name.id),
                ]
            })
            .collect();
        questions.extend(
            (1..forge.tip.header().next_index().0).map(|at| ClientMessage::FetchReceipt(Index(at))),
        );
        questions.push(ClientMessage::FetchChain(SeqNo(0)));
        let folder = tempfile::tempdir().unwrap();
        let docket = Docket::open(&folder.path().join("docket"), forge.bench()).unwrap();
        let newest = forge.receipt(forge.tip.header().first_index);
        for receipt in [receipt, lost_receipt, newest] {
            let facts = Fact::of_receipt(&receipt, &forge.lineage.founding()).unwrap();
            let fact =
                facts.iter().find(|fact| fact.batch() == receipt.header.reference()).unwrap();
            let case = docket.demand(fact, member_key(69), 1000, 0).unwrap();
            let CaseKind::Demand { demand, .. } = case.kind else { unreachable!() };
            questions.push(ClientMessage::Demand(Box::new((*demand).clone())));
        }
        let mut keeper = Keeper::start(&forge.lineage, &log.copy(&Power::default()), None).unwrap();
        let answer = |question: ClientMessage| {
            let answer = keeper.ask(question.clone());
            assert_eq!(refusal(&answer), None, "{question:?}");
            (question, encode(&answer))
        };
        Past { answers: questions.into_iter().map(answer).collect(), forge, log }
    }

    fn keeper(&self, log: &Arc<MemoryDisk>, cold: &Arc<MemoryDisk>) -> Keeper {
        Keeper::start(&self.forge.lineage, log, Some(cold.clone())).unwrap()
    }

    /// A copy of the log from which all that may move has, and its cold folder.
    fn moved(&self) -> [Arc<MemoryDisk>; 2] {
        let (log, cold) = (self.log.copy(&Power::default()), Arc::new(MemoryDisk::default()));
        let mut keeper = self.keeper(&log, &cold);
        keeper.run_for(2).unwrap();
        assert!(keeper.status.moved >= 3 && keeper.status.waiting == 0, "{:?}", keeper.status);
        assert_eq!(cold_files(&cold).len(), keeper.status.moved as usize);
        [log, cold]
    }

    #[track_caller]
    fn assert_answers_all(&self, keeper: &mut Keeper) {
        for (question, answer) in &self.answers {
            assert!(encode(&keeper.ask(question.clone())) == *answer, "{question:?}");
        }
    }

    /// Each answer must be true, or "busy". Returns how many are the latter.
    #[track_caller]
    fn count_unavailable(&self, keeper: &mut Keeper) -> usize {
        let is_unavailable = |(question, before): &&(ClientMessage, Vec<u8>)| {
            let answer = keeper.ask(question.clone());
            let is_busy = refusal(&answer) == Some(Refusal::Busy);
            assert!(is_busy || encode(&answer) == *before, "{question:?} got {answer:?}");
            is_busy
        };
        self.answers.iter().filter(is_unavailable).count()
    }

    /// Reads it as an auditor does, with nothing but its own genesis.
    fn inspect(&self, log: &Arc<MemoryDisk>, cold: &Arc<MemoryDisk>) -> (Ledger, Inspection) {
        Ledger::inspect_with(log.clone(), Some(cold.clone()), &MemoryDisk::default(), None).unwrap()
    }

    #[track_caller]
    fn assert_whole(&self, log: &Arc<MemoryDisk>, cold: &Arc<MemoryDisk>) {
        let (ledger, found) = self.inspect(log, cold);
        assert_eq!(ledger.committed(), *self.forge.tip.header());
        assert_eq!((ledger.lineage().current().number, found.conflicts.is_empty()), (1, false));
        assert!(
            found.damaged_cold.is_empty() && found.damaged.is_empty() && found.missing.is_none(),
            "{found:?}"
        );
    }

    fn batch(&self, seq: SeqNo) -> Arc<Batch> {
        self.forge.batches[seq.0 as usize - 1].clone()
    }

    /// Gives it the batches that it asks for, as peers would. Returns how many there were.
    fn repair(&self, keeper: &mut Keeper) -> usize {
        let wanted = keeper.damaged.clone();
        wanted
            .iter()
            .for_each(|(seq, _)| keeper.turn(Some(ToLedger::Repair(self.batch(*seq)))).unwrap());
        keeper.run_for(3).unwrap();
        wanted.len()
    }
}

fn refusal(answer: &ServerMessage) -> Option<Refusal> {
    match answer {
        ServerMessage::Receipt(_, Err(refusal))
        | ServerMessage::Chain(_, Err(refusal))
        | ServerMessage::Batch(_, Err(refusal))
        | ServerMessage::Tail(_, Err(refusal))
        | ServerMessage::Seal(_, Err(refusal)) => Some(*refusal),
        _ => None,
    }
}

#[track_caller]
fn assert_warns(keeper: &Keeper, words: &str) {
    assert!(
        keeper.status.trouble.as_ref().is_some_and(|text| text.contains(words)),
        "{:?}",
        keeper.status
    );
}

fn flip_middle(bytes: &mut [u8]) {
    bytes[bytes.len() / 2] ^= 1;
}

#[test]
fn all_that_was_answered_before_a_move_is_answered_alike_after_it() {
    for rules in [1, 2] {
        let past = Past::under(rules);
        let [log, cold] = past.moved();
        past.assert_answers_all(&mut past.keeper(&log, &cold));
        past.assert_whole(&log, &cold);
        assert_eq!(past.inspect(&log, &cold).1.conflicts.len(), 1, "its second copy is dropped");
        for name in cold_files(&cold) {
            let segment = format!("{}.log", &name[..8]);
            assert_eq!(log.bytes(&segment).len(), 72);
            let (file, original) = (cold.bytes(&name), past.log.bytes(&segment));
            let unpacked = zstd::decode_all(&file[..]).unwrap();
            assert!(file.len() < unpacked.len() && unpacked.len() < original.len());
        }
        // The version for which release 0.1.0 refuses a log.
        let newest = log.list().unwrap().into_iter().rfind(|name| name.ends_with(".log")).unwrap();
        assert_eq!(log.bytes(&newest)[8], 2);
    }
}

#[test]
fn a_power_failure_at_any_step_loses_nothing() {
    let (past, mut random) = (Past::under(1), fastrand::Rng::with_seed(1));
    let files = cold_files(&past.moved()[1]);
    for step in 1.. {
        let power = Power::default();
        let (log, cold) = (past.log.copy(&power), MemoryDisk::on(&power));
        let mut keeper = past.keeper(&log, &cold);
        power.fail_after(Some(step));
        let outcome = keeper.run_for(2);
        if !power.has_failed() {
            return assert!(outcome.is_ok() && step as usize > 4 * files.len());
        }
        power.fail_after(None);
        [&log, &cold].into_iter().for_each(|disk| disk.crash(&mut random));
        past.assert_whole(&log, &cold);
        let mut keeper = past.keeper(&log, &cold);
        keeper.run_for(2).unwrap();
        assert_eq!(
            (cold_files(&cold), cold.list().unwrap().len()),
            (files.clone(), files.len() + 1)
        );
        past.assert_answers_all(&mut keeper);
    }
}

#[test]
fn a_folder_that_is_away_bare_or_foreign_is_unavailable_and_is_left_alone() {
    let past = Past::under(2);
    let [log, cold] = past.moved();
    let (bare, foreign) = (Arc::new(MemoryDisk::default()), Arc::new(MemoryDisk::default()));
    foreign.open_or_create("iaccf-ledger-0123456789abcdef").unwrap();
    for (folder, words) in
        [(None, "unavailable"), (Some(&bare), "not mounted"), (Some(&foreign), "another replica's")]
    {
        let disk = folder.map(|disk| disk.clone() as Arc<dyn Disk>);
        let mut keeper = Keeper::start(&past.forge.lineage, &log, disk).unwrap();
        keeper.run_for(2).unwrap();
        assert_warns(&keeper, words);
        assert!((30..past.answers.len()).contains(&past.count_unavailable(&mut keeper)));
        assert!(keeper.damaged.is_empty(), "it would stop signing");
        keeper.mount.put(Some(cold.clone()));
        keeper.run_for(2).unwrap();
        assert_eq!(keeper.status.trouble, None);
        past.assert_answers_all(&mut keeper);
    }
    assert_eq!((bare.list().unwrap().len(), foreign.list().unwrap().len()), (0, 1));

    let mut newcomer = past.keeper(&past.log.copy(&Power::default()), &foreign);
    newcomer.run_for(2).unwrap();
    assert_warns(&newcomer, "another replica's");
    assert!(newcomer.status.moved == 0 && newcomer.status.waiting > 0);
}

#[test]
fn a_bare_mount_point_is_refused_even_before_anything_has_moved() {
    let (forge, log) = (Forge::kv(), Arc::new(MemoryDisk::default()));
    forge.write_ledger(log.clone(), u64::MAX);
    for is_first in [true, false] {
        let folder = Arc::new(MemoryDisk::default());
        let mut keeper = Keeper::start(&forge.lineage, &log, Some(folder.clone())).unwrap();
        keeper.run_for(2).unwrap();
        assert_eq!(
            (keeper.status.trouble.is_none(), folder.list().unwrap().len()),
            (is_first, is_first.into())
        );
    }
}

#[test]
fn with_a_folder_that_hangs_it_still_syncs_and_has_all_that_a_start_reads() {
    let mut past = Past::under(2);
    let [log, cold] = past.moved();
    let mut keeper = past.keeper(&log, &cold);
    keeper.hangs = true;
    assert!((30..past.answers.len()).contains(&past.count_unavailable(&mut keeper)));
    assert_warns(&keeper, "hangs");

    let oldest = PARAMETERS.named_checkpoint(past.forge.height()) - PARAMETERS.checkpoint_interval;
    let is_read = |keeper: &Keeper, number: u64| {
        keeper.sent.iter().any(|sent| matches!(sent, Envelope::Execution(ToExecution::Batches(read, batches)) if *read == number && !batches.is_empty()))
    };
    keeper.turn(Some(ToLedger::Read(1, ReadFrom::WindowOf(oldest)))).unwrap();
    assert!(is_read(&keeper, 1));

    past.forge.pad(1);
    let (entries, promises) =
        (past.forge.entries().pop().unwrap(), Promises::fresh(past.forge.lineage.current().id));
    keeper
        .turn(Some(ToLedger::Write {
            ticket: 7,
            entries,
            promises: Box::new(promises),
            urgent: true,
        }))
        .unwrap();
    assert!(
        keeper.sent.iter().any(|sent| matches!(sent, Envelope::Consensus(ToConsensus::Synced(7))))
    );

    // Execution asks once, however long it takes.
    keeper.turn(Some(ToLedger::Read(2, ReadFrom::Batch(SeqNo(1))))).unwrap();
    keeper.run_for(20).unwrap();
    assert!(!is_read(&keeper, 2));
    keeper.hangs = false;
    keeper.run_for(3).unwrap();
    assert!(is_read(&keeper, 2) && keeper.status.trouble.is_none());
}

#[test]
fn nothing_leaves_the_first_disk_unless_it_reads_back() {
    /// Changes one bit of whatever is written to it.
    struct Faulty(Arc<MemoryDisk>);

    impl Disk for Faulty {
        fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
            self.0.open(name)
        }
        fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
            self.0.open_or_create(name)
        }
        fn list(&self) -> io::Result<Vec<String>> {
            self.0.list()
        }
        fn rename(&self, from: &str, to: &str) -> io::Result<()> {
            self.0.edit(from, |bytes| flip_middle(bytes));
            self.0.rename(from, to)
        }
        fn remove(&self, name: &str) -> io::Result<()> {
            self.0.remove(name)
        }
    }

    let (past, cold) = (Past::under(2), Arc::new(MemoryDisk::default()));
    let mut keeper =
        Keeper::start(&past.forge.lineage, &past.log, Some(Arc::new(Faulty(cold.clone()))))
            .unwrap();
    keeper.run_for(5).unwrap();
    assert_warns(&keeper, "did not read back");
    assert_eq!((keeper.status.moved, cold.list().unwrap().len()), (0, 1));
    past.assert_answers_all(&mut keeper);
}

#[test]
fn damage_anywhere_in_a_cold_file_is_found_and_repaired() {
    let past = Past::under(2);
    let [sound_log, sound_cold] = past.moved();
    let name = &cold_files(&sound_cold)[2];
    let (length, mut fetched) = (sound_cold.bytes(name).len(), Vec::new());
    for at in (0..length).step_by(length / 12).chain([5, 60, length - 60, length - 1]) {
        let [log, cold] = [&sound_log, &sound_cold].map(|disk| disk.copy(&Power::default()));
        cold.edit(name, |bytes| bytes[at] ^= 1);
        assert_eq!(past.inspect(&log, &cold).1.damaged_cold, [(2, name.clone())], "byte {at}");
        let mut keeper = past.keeper(&log, &cold);
        keeper.run_for(10).unwrap();
        let refusals =
            past.answers.iter().filter_map(|(question, _)| refusal(&keeper.ask(question.clone())));
        assert!(refusals.into_iter().all(|refusal| refusal == Refusal::Busy), "byte {at}");
        fetched.push(past.repair(&mut keeper));
        assert!(
            keeper.damaged.is_empty()
                && keeper.status.trouble.is_none()
                && keeper.status.waiting == 0
        );
        assert!(cold.list().unwrap().contains(&format!("{name}.1.damaged")));
        assert_eq!(log.bytes("00000002.log").len(), 72);
        past.assert_whole(&log, &cold);
        // A commit that was lost has a later one stand in, so receipts may differ.
        for (question, _) in &past.answers {
            match keeper.ask(question.clone()) {
                ServerMessage::Receipt(_, Ok(receipt)) => {
                    drop(receipt.verify(&past.forge.lineage).unwrap())
                }
                answer => assert_eq!(refusal(&answer), None, "byte {at}: {question:?}"),
            }
        }
    }
    assert!(fetched.contains(&0) && fetched.iter().any(|count| *count > 0), "{fetched:?}");
}

#[test]
fn a_read_that_meets_damage_or_a_lost_file_never_says_not_found() {
    let past = Past::under(2);
    let [log, cold] = past.moved();
    let name = &cold_files(&cold)[0];
    let sound = cold.bytes(name);
    let mut keeper = past.keeper(&log, &cold);
    keeper.run_for(30).unwrap();

    cold.remove(name).unwrap();
    assert!(past.count_unavailable(&mut keeper) > 0);
    keeper.run_for(3).unwrap();
    assert_warns(&keeper, "a cold file cannot be read");

    cold.open_or_create(name).unwrap().write(0, &sound[..sound.len() / 2]).unwrap();
    assert!(past.count_unavailable(&mut keeper) > 0);
    keeper.run_for(3).unwrap();
    assert!(!keeper.damaged.is_empty());

    // A good copy of the file does as well as peers, and is not given up for what they send.
    cold.edit(name, |bytes| *bytes = sound);
    for peers_answer in [false, true] {
        let [log, cold] = [&log, &cold].map(|disk| disk.copy(&Power::default()));
        let mut restarted = past.keeper(&log, &cold);
        restarted.hangs = true;
        for (seq, _) in keeper.damaged.iter().filter(|_| peers_answer) {
            restarted.turn(Some(ToLedger::Repair(past.batch(*seq)))).unwrap();
        }
        restarted.hangs = false;
        restarted.run_for(3).unwrap();
        assert!(restarted.damaged.is_empty() && restarted.status.trouble.is_none());
        past.assert_answers_all(&mut restarted);
    }
}

#[test]
fn a_damaged_batch_is_repaired_before_its_segment_moves() {
    let (past, cold) = (Past::under(2), Arc::new(MemoryDisk::default()));
    let needle = encode(&past.batch(SeqNo(2)));
    past.log.edit("00000000.log", |bytes| {
        let at = bytes.windows(needle.len()).position(|found| found == needle).unwrap();
        flip_middle(&mut bytes[at..at + needle.len()]);
    });
    let mut keeper = past.keeper(&past.log, &cold);
    keeper.run_for(5).unwrap();
    assert_eq!(keeper.status.moved, 0);
    assert_eq!(past.repair(&mut keeper), 1);
    assert!(keeper.status.moved >= 3);
    past.assert_answers_all(&mut keeper);
}

#[test]
fn a_damaged_index_or_stub_is_mended_from_the_cold_folder() {
    let past = Past::under(2);
    let [log, cold] = past.moved();
    let mut keeper = past.keeper(&log, &cold);
    let stub = log.bytes("00000001.log");
    log.edit("00000001.log", |bytes| bytes.fill(0xff));
    log.edit("chain.v1.index", |bytes| bytes[2 * 96 + 5] ^= 1);
    log.edit("archive.v1.index", |bytes| bytes[5] ^= 1);
    assert!(past.count_unavailable(&mut keeper) > 0);
    keeper.run_for(15).unwrap();
    past.assert_answers_all(&mut keeper);
    assert_eq!(log.bytes("00000001.log"), stub);

    log.remove("chain.v1.index").unwrap();
    let refusal = Keeper::start(&past.forge.lineage, &log, None).err().unwrap().to_string();
    assert!(refusal.contains("cold folder, and is unavailable"), "{refusal}");
    past.assert_answers_all(&mut past.keeper(&log, &cold));
}
