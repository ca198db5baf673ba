//! The parts that every transaction passes through, one at a time.

#[path = "../tests/common/mod.rs"]
mod common;

use common::forge::Forge;
use common::founders::client_key;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use iaccf::crypto::merkle::Tree;
use iaccf::crypto::{Claim, Digest, decode, encode, verify_all};
use iaccf::execution::{Executor, RequestWindow, genesis_state};
use iaccf::kv::{LmdbStore, Store as _, StorePosition};
use iaccf::protocol::{Batch, Index, Request, SeqNo};
use std::hint::black_box;
use std::sync::Arc;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BATCH: usize = 1024;
const ACCOUNTS: u32 = 500_000;

/// A bank, and a batch of the benchmark's mix on it.
fn bank() -> (Forge, Arc<Batch>) {
    let mut forge = Forge::bank(4, ACCOUNTS);
    let batch = forge.add_bank_mix(BATCH, ACCOUNTS);
    (forge, batch)
}

fn signatures(criterion: &mut Criterion) {
    let claim = |number: usize| {
        let (key, message) = (client_key(number % 16), Digest::of_parts(&[&number.to_le_bytes()]));
        Claim { key: key.public(), message, signature: key.sign(&message) }
    };
    let mut group = criterion.benchmark_group("signatures");
    for count in [1, 16, 64, 256, 512, 1024] {
        let claims: Vec<Claim> = (0..count).map(claim).collect();
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(count.to_string(), |bencher| {
            bencher.iter(|| assert!(verify_all(&claims)))
        });
    }
}

fn batches(criterion: &mut Criterion) {
    let (forge, batch) = bank();
    let mut group = criterion.benchmark_group("batch");
    group.throughput(Throughput::Elements(BATCH as u64));

    let wire = encode(&batch.requests().collect::<Vec<_>>());
    group.bench_function("decode and hash", |bencher| {
        bencher.iter(|| decode::<Vec<Request>>(black_box(&wire)).unwrap())
    });
    group.bench_function("encode", |bencher| bencher.iter(|| encode(black_box(&batch))));
    group.bench_function("Merkle tree", |bencher| {
        bencher.iter(|| Tree::new(batch.indexed().map(|(index, ran)| ran.leaf(index)).collect()))
    });

    let (genesis, store) = (forge.lineage.genesis(), LmdbStore::temporary(1 << 30).unwrap());
    let position = StorePosition { seq: SeqNo(0), batch: None, checkpoint: genesis.state_digest };
    store.replace(genesis_state(genesis, &*forge.application).unwrap(), position).unwrap();
    let (application, window) = (forge.application.clone(), RequestWindow::default());
    let mut executor =
        Executor::new(&forge.lineage, application, Arc::new(store), genesis.header(), window);
    group.bench_function("execute and undo", |bencher| {
        bencher.iter(|| {
            executor.replay(&batch).unwrap().unwrap();
            executor.undo()
        })
    });

    let receipt = forge.receipt(Index(1));
    group.throughput(Throughput::Elements(1));
    group.bench_function("verify a receipt", |bencher| {
        bencher.iter(|| receipt.verify(&forge.lineage).unwrap())
    });
}

criterion_group!(hot_parts, signatures, batches);
criterion_main!(hot_parts);
