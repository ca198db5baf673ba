//! Feeds any bytes to each decoder and to what acts on its output. A panic is a finding. The
//! fuzzer and the seeded property tests share these.

use super::bundles::{PUT, sent};
use super::cold::{Keeper, cold_files};
use super::forge::{Forge, SMALL, blamed};
use super::founders::{client_key, founding, replica, replica_key};
use super::memory::{MemoryDisk, MemoryStore, Power, workbench};
use iaccf::actors::ledger_writer::ToLedger;
use iaccf::actors::network::{ConnectionId, ToNetwork};
use iaccf::actors::verifier::SignatureCheck;
use iaccf::actors::{BoxedMachine, Envelope, Halt, Letter, Machines, Now, Outbox, Parts, Work};
use iaccf::audit::{OfflineLedger, Workbench, verify_ledger, verify_proof_from};
use iaccf::client::{Cursor, Inquiries, Session};
use iaccf::crypto::{Claim, Digest, decode, encode};
use iaccf::disk::Disk as _;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::kv::{CheckpointId, ChunkRef, Manifest, Snapshots};
use iaccf::ledger::Ledger;
use iaccf::net::{ClientMessage, ServerMessage};
use iaccf::protocol::{
    Batch, Index, Lineage, Parameters, Receipt, RequestFile, Rules, Salt, SeqNo, View,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};

pub const SEGMENT: &str = "00000000.log";

static GENESIS: LazyLock<Lineage> = LazyLock::new(|| service().lineage);
static LINEAGE: LazyLock<Lineage> = LazyLock::new(|| history().lineage);
static BATCHES: LazyLock<Vec<Arc<Batch>>> = LazyLock::new(|| history().batches);

/// The service that all seeds are of.
pub fn service() -> Forge {
    let mut founding = founding(4, SMALL).under(Rules(2));
    founding.configuration.settings.max_batch_transactions = 4;
    Forge::new(founding, Arc::new(Kv))
}

/// A short chain with a whole bundle, a cut one, a view change and a handover, from which seeds are made.
pub fn history() -> Forge {
    let mut forge = service();
    forge.pad(1);
    let requests = [
        forge.put_request("single"),
        forge.bundle(client_key(0), &[PUT, ("kv.get", r#"{"key":"k"}"#)]),
        forge.bundle(client_key(1), &[PUT; 5]),
    ];
    forge.add(&requests);
    forge.start_view(View(1));
    forge.pass(&[Action::AddReplica(replica(4, 0))]);
    forge.pad(2);
    forge
}

/// Lets changed bytes past the signatures, as a quorum of liars could.
struct Credulous;

impl SignatureCheck for Credulous {
    fn verify(&self, claims: &[Claim]) -> Vec<bool> {
        vec![true; claims.len()]
    }
}

/// Replica 1, started from `disk`.
struct Replica {
    machines: Machines,
    now: Now,
}

fn turn<M: Letter>(
    machine: &mut BoxedMachine<M>,
    message: Option<M>,
    now: Now,
    out: &mut Outbox,
) -> Result<(), Halt> {
    match message {
        Some(message) => machine.handle(message, now, out)?,
        None => machine.tick(now, out)?,
    }
    while machine.settle(now, out)? == Work::More {}
    Ok(())
}

impl Replica {
    fn start(ledger_disk: Arc<MemoryDisk>) -> Result<Replica, Halt> {
        let machines = Machines::assemble(&Parts {
            key: replica_key(1).clone(),
            lineage: GENESIS.clone(),
            application: Arc::new(Kv),
            store: Arc::new(MemoryStore::default()),
            ledger_disk,
            checkpoint_disk: Arc::new(MemoryDisk::default()),
            proof_disk: Arc::new(MemoryDisk::default()),
            signatures: Arc::new(Credulous),
            segment_bytes: 1 << 20,
            join: Vec::new(),
        })?;
        let mut replica = Replica { machines, now: Now { monotonic: 0, wall: u64::MAX / 2 } };
        replica.deliver(None).map(|()| replica)
    }

    /// Delivers `message`, lets some time pass, and runs until the actors are quiet.
    fn deliver(&mut self, message: Option<ToNetwork>) -> Result<(), Halt> {
        self.now.monotonic += 60;
        let (machines, now, out) = (&mut self.machines, self.now, &mut Outbox::default());
        turn(&mut machines.network, message, now, out)?;
        turn(&mut machines.consensus, None, now, out)?;
        turn(&mut machines.view_change, None, now, out)?;
        turn(&mut machines.execution, None, now, out)?;
        turn(&mut machines.ledger_writer, None, now, out)?;
        let mut queue: VecDeque<Envelope> = out.drain().collect();
        while let Some(envelope) = queue.pop_front() {
            match envelope {
                Envelope::Network(sent) => turn(&mut machines.network, Some(sent), now, out)?,
                Envelope::Verifier(sent) => turn(&mut machines.verifier, Some(sent), now, out)?,
                Envelope::Consensus(sent) => turn(&mut machines.consensus, Some(sent), now, out)?,
                Envelope::ViewChange(sent) => {
                    turn(&mut machines.view_change, Some(sent), now, out)?
                }
                Envelope::Execution(sent) => turn(&mut machines.execution, Some(sent), now, out)?,
                Envelope::Ledger(sent) => turn(&mut machines.ledger_writer, Some(sent), now, out)?,
                Envelope::Checkpoint(sent) => turn(&mut machines.checkpoint, Some(sent), now, out)?,
                Envelope::Chore(chore) => *out = chore.run(),
                _ => {}
            }
            queue.extend(out.drain());
        }
        Ok(())
    }
}

/// Decodes a value, which must have no other spelling.
fn canonical<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    decode(bytes).ok().inspect(|value| assert_eq!(encode(value), bytes))
}

/// A frame for [`wire`]. Senders 0 to 3 are replicas, 4 is a client, and 5 a replica that answers one.
/// So are 11, 17 and 23, which are other replicas to a query.
pub fn frame(sender: u8, message: &impl Serialize) -> Vec<u8> {
    let bytes = encode(message);
    [&[sender][..], &(bytes.len() as u16).to_le_bytes(), &bytes].concat()
}

/// A run of frames, for a whole replica and a client.
pub fn wire(mut bytes: &[u8]) {
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    let (mut replica, mut client) =
        (Replica::start(disk).unwrap(), Session::new(GENESIS.clone(), false));
    BATCHES.iter().flat_map(|batch| sent(batch)).for_each(|request| client.submit(request, false));
    let mut inquiries = Inquiries::default();
    inquiries.begin(client_key(0).public(), "kv.scan".into(), "{}".into());
    inquiries.settle(GENESIS.current(), 0);
    while let Some((&[sender, low, high], rest)) = bytes.split_first_chunk() {
        let payload;
        (payload, bytes) = rest.split_at(rest.len().min(u16::from_le_bytes([low, high]).into()));
        let message = match sender % 6 {
            4 => canonical(payload)
                .map(|sent| ToNetwork::FromClient(ConnectionId(0), client_key(0).public(), sent)),
            5 => {
                match canonical(payload) {
                    Some(sent @ ServerMessage::Query(..)) => {
                        let from = replica_key(usize::from(sender / 6 % 4)).public();
                        inquiries.on_message(from, sent, GENESIS.current())
                    }
                    Some(sent) => client.on_message(replica_key(0).public(), sent, 0),
                    None => {}
                }
                inquiries.settle(GENESIS.current(), 0);
                client.settle(0);
                None
            }
            peer => canonical(payload)
                .map(|sent| ToNetwork::FromPeer(replica_key(peer.into()).public(), sent)),
        };
        if message.is_some() && replica.deliver(message).is_err() {
            return;
        }
    }
}

/// Mends the checksums of the records that still follow each other, so that changes get past them.
fn reseal(segment: &mut [u8]) -> Option<()> {
    let checksum = |parts: &[&[u8]]| Digest::of_parts(parts).0[..8].to_vec();
    let (salt, mut at) = (segment.get(12..28)?.to_vec(), 72);
    loop {
        let (frame, rest) = segment.get_mut(at..)?.split_at_mut_checked(24)?;
        let length = decode::<u32>(&frame[4..8]).ok()? as usize;
        frame[8..16].copy_from_slice(&checksum(&[rest.get(..length)?]));
        let sum = checksum(&[&salt, &encode(&(0u32, at as u32)), &frame[..16]]);
        frame[16..].copy_from_slice(&sum);
        at += 24 + length;
    }
}

/// A log's first segment: read as an auditor does, and then started from.
pub fn ledger(bytes: &[u8]) {
    let mut resealed = bytes.to_vec();
    reseal(&mut resealed);
    for segment in [bytes, &resealed].into_iter().take(if resealed == bytes { 1 } else { 2 }) {
        let disk = Arc::new(MemoryDisk::default());
        disk.open_or_create(SEGMENT).unwrap().write(0, segment).unwrap();
        let bench = Workbench {
            signatures: Arc::new(Credulous),
            ..workbench(&GENESIS, Arc::new(Kv), Arc::default())
        };
        if let Ok(source) = OfflineLedger::on_disks(
            "fuzzed".into(),
            disk.clone(),
            Arc::new(MemoryDisk::default()),
            &bench,
        ) {
            drop(verify_ledger(&source, &bench, &|_| {}));
        }
        drop(Replica::start(disk));
    }
}

/// A short log whose first segment alone has moved, and its cold folder.
static MOVED: LazyLock<(Forge, [Arc<MemoryDisk>; 2])> = LazyLock::new(|| {
    let parameters = Parameters { checkpoint_interval: 3, request_window: 1, ..SMALL };
    let mut forge = Forge::new(founding(4, parameters).under(Rules(2)), Arc::new(Kv));
    let [log, cold] = [(); 2].map(|()| Arc::new(MemoryDisk::default()));
    forge.pad(15);
    forge.write_ledger(log.clone(), 12 << 10);
    Keeper::start(&forge.lineage, &log, Some(cold.clone())).unwrap().run_for(2).unwrap();
    (forge, [log, cold])
});

/// The directory and the blocks of a cold file, as far as they follow each other.
fn cold_parts(file: &[u8]) -> Option<(ColdDirectory, Vec<&[u8]>)> {
    let size = decode::<u32>(file.get(4..8)?).ok()? as usize;
    let directory: ColdDirectory = decode(file.get(8..size.checked_sub(4)?)?).ok()?;
    let mut rest = file.get(8 + size..)?;
    let blocks = directory.5.iter().map_while(|block| rest.split_off(..block.1 as usize)).collect();
    Some((directory, blocks))
}

/// The magic, version, log, segment and length, and each block's start, size and checksum.
type ColdDirectory = ([u8; 8], u32, u64, u32, u32, Vec<(u32, u32, u64)>);

/// A cold file again, with each block put through `change`, and with checksums that match.
fn repacked(file: &[u8], change: impl Fn(&[u8]) -> Vec<u8>) -> Option<Vec<u8>> {
    let checksum = |bytes: &[u8]| Digest::of_parts(&[bytes]).prefix();
    let (mut directory, blocks) = cold_parts(file)?;
    let blocks: Vec<Vec<u8>> = blocks.into_iter().map(change).collect();
    for (entry, block) in directory.5.iter_mut().zip(&blocks) {
        (entry.1, entry.2) = (block.len() as u32, checksum(block));
    }
    let content = encode(&directory);
    let size = content.len() as u32 + 12;
    let frame =
        [encode(&(0x184d_2a50u32, size)), encode(&(checksum(&content), size))].join(&content[..]);
    Some([&frame[..], &blocks.concat(), &frame].concat())
}

/// A cold file, and the same with its blocks unpacked.
pub fn cold_seeds() -> Vec<Vec<u8>> {
    let cold = &MOVED.1[1];
    let file = cold.bytes(&cold_files(cold)[0]);
    vec![repacked(&file, |block| zstd::decode_all(block).unwrap()).unwrap(), file]
}

/// A cold file: read as an auditor does, and by its replica. It is also packed and given checksums
/// that match, so that changes reach its records.
pub fn cold(bytes: &[u8]) {
    let (forge, disks) = &*MOVED;
    let packed = repacked(bytes, |block| {
        if block.starts_with(&[0x28, 0xb5]) {
            block.to_vec()
        } else {
            zstd::bulk::compress(block, 1).unwrap()
        }
    });
    for file in [bytes.to_vec()].into_iter().chain(packed) {
        let [log, cold] = disks.each_ref().map(|disk| disk.copy(&Power::default()));
        cold.edit(&cold_files(&cold)[0], |bytes| *bytes = file);
        let bench = Workbench { signatures: Arc::new(Credulous), ..forge.bench() };
        let checkpoints = Arc::new(MemoryDisk::default());
        let source = OfflineLedger::on_disks_with(
            "fuzzed".into(),
            log.clone(),
            Some(cold.clone()),
            checkpoints,
            &bench,
        );
        source.into_iter().for_each(|source| drop(verify_ledger(&source, &bench, &|_| {})));
        let mut keeper = Keeper::start(&forge.lineage, &log, Some(cold)).unwrap();
        let batch = forge.batches[1].reference();
        for question in
            [ClientMessage::FetchReceipt(Index(1)), ClientMessage::FetchTail(batch.seq, batch.id)]
        {
            drop(keeper.turn(Some(ToLedger::ServeClient(ConnectionId(0), question))));
        }
        drop(keeper.run_for(3));
    }
}

/// The manifest at the end of a snapshot, with its hashes mended as far as the chunks reach.
fn mended_manifest(snapshot: &[u8]) -> Option<(&[u8], Manifest)> {
    let (rest, length) = snapshot.split_last_chunk()?;
    let (body, footer) =
        rest.split_at(rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?);
    let (mut manifest, mut chunks) = (canonical::<Manifest>(footer)?, body.get(12..)?);
    for chunk in &mut manifest.0 {
        *chunk = chunks.split_off(..chunk.length as usize).map_or(*chunk, ChunkRef::of);
    }
    Some((body, manifest))
}

/// A checkpoint's file, under the name that its manifest gives it.
pub fn snapshot(bytes: &[u8]) {
    let (file, digest) =
        mended_manifest(bytes).map_or((bytes.to_vec(), Digest::ZERO), |(body, manifest)| {
            ([body, &encode(&manifest), &bytes[bytes.len() - 4..]].concat(), manifest.digest())
        });
    let disk = Arc::new(MemoryDisk::default());
    disk.open_or_create(&format!("{:020}-{digest}", 4)).unwrap().write(0, &file).unwrap();
    let Ok(snapshot) = Snapshots::new(disk).open(&CheckpointId { seq: SeqNo(4), digest }) else {
        return;
    };
    let snapshot = snapshot.expect("the file is there");
    let entries = snapshot.entries().map_while(Result::ok);
    assert!(entries.map(|(key, value)| 8 + key.len() + value.len()).sum::<usize>() <= file.len());
}

/// A receipt, as JSON or as on the wire. One that verifies must tell the truth. Or a request as a gateway
/// gets it, which must be what its client signed if it passes.
pub fn receipt(bytes: &[u8]) {
    if let Ok(RequestFile { request, .. }) = serde_json::from_slice(bytes)
        && request.position().is_none()
        && request.check_form(GENESIS.service()).is_ok()
        && request.claim().holds()
    {
        assert!(BATCHES.iter().any(|batch| sent(batch).contains(&request)));
    }
    let receipt = serde_json::from_slice::<Receipt>(bytes).ok().or_else(|| canonical(bytes));
    if let Some(receipt) = receipt.filter(|receipt| receipt.verify(&GENESIS).is_ok()) {
        let batch = BATCHES.iter().find(|batch| *batch.header() == receipt.header).unwrap();
        assert!(batch.indexed().any(|ran| ran == (receipt.index, &receipt.transaction)));
    }
}

/// A pushed piece, for a reader at the start that knows the handover or does not. One that it believes
/// must be the true chain.
pub fn feed(bytes: &[u8]) {
    let Some(pushed) = canonical(bytes) else { return };
    for mut lineage in [GENESIS.clone(), LINEAGE.clone()] {
        if Cursor::after(&GENESIS.genesis().header()).check(&pushed, &mut lineage).is_ok() {
            let batches = &pushed.piece.batches;
            assert_eq!(encode(batches), encode(&&BATCHES[..batches.len()]));
        }
    }
}

/// A proof. Replica 3 signs nothing in the seeds, so it must never be blamed.
pub fn proof(bytes: &[u8]) {
    if let Ok(verdict) =
        verify_proof_from(bytes, &workbench(&GENESIS, Arc::new(Kv), Arc::default()))
    {
        assert!(verdict.blamed.len() >= 2 && !blamed(&verdict).contains(&3));
    }
}
