//! Seeded damage to each field of a batch, to a view's start and to the state.

use super::Forger;
use crate::adversaries::forged;
use crate::common::founders::client_key;
use crate::world::World;
use iaccf::crypto::Digest;
use iaccf::protocol::limits::{MAX_ARGUMENT_BYTES, MAX_PROCEDURE_BYTES};
use iaccf::protocol::*;

const JUNK: Digest = Digest([9; 32]);
const MIB: usize = 1 << 20;

/// Changes that need no execution to be seen.
const MALFORMED_HEADERS: [fn(&mut Header); 12] = [
    |header| header.configuration = JUNK,
    |header| header.view.0 += 1,
    |header| header.seq.0 += 1,
    |header| header.seq.0 -= 1,
    |header| header.first ^= true,
    |header| header.parent = JUNK,
    |header| header.history_root = JUNK,
    |header| header.first_index.0 += 1,
    |header| header.first_index.0 -= 1,
    |header| header.time = 0,
    |header| header.checkpoint = JUNK,
    |header| header.new_checkpoint = header.new_checkpoint.xor(Some(JUNK)),
];

/// The same, but nothing can follow them.
const EXTREME_HEADERS: [fn(&mut Header); 4] = [
    |header| header.view.0 = u64::MAX,
    |header| header.seq.0 = u64::MAX,
    |header| header.seq.0 = 0,
    |header| header.first_index.0 = u64::MAX,
];

/// After these, no batch matches the header.
const MISMATCHES: [fn(&mut Header); 3] = [
    |header| header.count += 1,
    |header| header.transactions_root = JUNK,
    |header| header.evidence_hash = JUNK,
];

const MALFORMED_STARTS: [fn(&mut FirstEvidence); 7] = [
    |first| _ = first.view_changes.pop(),
    |first| first.view_changes[0].signature.0[0] ^= 1,
    |first| first.view_changes[0].lock = Some(Rank { view: View(u64::MAX), seq: SeqNo(0) }),
    |first| first.view_changes[0].view.0 += 1,
    |first| _ = first.tail.0.remove(0),
    |first| {
        first.tail.0[0].votes.0.push(Vote {
            replica: ReplicaId(200),
            commitment: JUNK,
            signature: iaccf::crypto::Signature([0; 64]),
        })
    },
    |first| first.tail.0[0].header.time += 1,
];

fn resigned(request: &Request, change: impl FnOnce(&mut RequestBody)) -> Request {
    let mut body = RequestBody { client: client_key(7).public(), ..request.body().clone() };
    change(&mut body);
    body.sign(client_key(7))
}

impl Forger {
    /// Adds one faulty batch, or falsifies the next checkpoint.
    pub fn cheat(&mut self, world: &mut World) {
        if self.is_stuck {
            return;
        }
        match world.random.u8(..12) {
            0..=3 => {
                self.add_malformed(world);
                self.malformed.insert(self.forge.tip.id());
            }
            4..=8 if self.turns_to_bundles(world) => self.mistreat_a_bundle(world),
            4..=8 => self.add_invalid(world),
            9 => self.add_oversized(world),
            _ => return self.falsify_the_state(world),
        }
        world.forgeries.tainted.insert(self.forge.tip.id());
    }

    fn add_malformed(&mut self, world: &mut World) {
        let (requests, random) = (self.requests(world), &mut world.random);
        let mut with_header = |change: fn(&mut Header)| {
            self.forge.add_altered(&requests, |header, _, _| change(header));
        };
        match random.u8(..10) {
            0..=3 => with_header(random.choice(MALFORMED_HEADERS).unwrap()),
            4 => {
                with_header(random.choice(EXTREME_HEADERS).unwrap());
                self.is_stuck = true;
            }
            5 => {
                self.forge.mismatch = random.choice(MISMATCHES);
                self.forge.add(&requests);
            }
            6..=7 => {
                let view = self.own_view_after(self.forge.tip.header().view);
                self.forge.start_view_altered(view, random.choice(MALFORMED_STARTS).unwrap());
            }
            _ => {
                let parent = self.forge.tip.reference();
                self.forge.add_altered(&requests, |_, evidence, _| {
                    match (random.u8(..4), &mut *evidence) {
                        (0, Evidence::Commit(_, openings)) => openings.0[0].nonce.0[0] ^= 1,
                        (1, Evidence::Commit(_, openings)) => _ = openings.0.pop(),
                        (2, Evidence::Commit(earlier, _)) => earlier.view.0 += 1,
                        (_, Evidence::Commit(..)) => *evidence = Evidence::None,
                        _ => *evidence = Evidence::Commit(parent, Certificate(Vec::new())),
                    }
                });
            }
        }
    }

    fn add_invalid(&mut self, world: &mut World) {
        let (requests, setup) = (self.requests(world), world.setup);
        let earlier = self.forge.batches.iter().flat_map(|batch| batch.transactions().last());
        let earlier = world.random.choice(earlier.cloned().collect::<Vec<_>>());
        self.forge.add_altered(&requests, |header, _, transactions| {
            let (index, first) = (header.first_index, transactions[0].request.clone());
            let mut change = |change: &dyn Fn(&mut RequestBody)| {
                transactions[0].request = resigned(&first, change)
            };
            match (world.random.u8(..13), earlier) {
                (0, _) => change(&|body| body.service = JUNK),
                (1, _) => change(&|body| body.min_index = index + 1),
                (2, _) if index.0 >= setup.parameters.request_window => {
                    change(&|body| body.min_index = index - setup.parameters.request_window)
                }
                (3, _) => change(&|body| body.procedure = "p".repeat(MAX_PROCEDURE_BYTES + 1)),
                (4..=5, _) => transactions[0].request = forged(&first),
                (6, Some(earlier)) => transactions[0] = earlier,
                (7, _) => {
                    let copy = |number: u32| Transaction {
                        request: resigned(&first, |body| body.salt.0[15] = number as u8 + 1),
                        ..transactions[0].clone()
                    };
                    *transactions = (0..=setup.max_batch).map(copy).collect();
                }
                (8, _) => transactions[0].outcome.write_set = JUNK,
                (9, _) => header.last_governance.0 += 1,
                (10, _) => header.next_configuration = Some(JUNK),
                (11, _) if header.new_checkpoint.is_some() => {
                    header.new_checkpoint = Some(Digest([8; 32]))
                }
                _ => transactions[0].outcome.reply = Reply::Result("42".into()),
            }
        });
    }

    /// Just past the limits on arguments, proposals and batches. Those around the limits on packages,
    /// stored batches and frames are slow, and so rare.
    fn add_oversized(&mut self, world: &mut World) {
        let small = [MAX_ARGUMENT_BYTES + 1, MAX_ARGUMENT_BYTES + 1, MIB + 1, 2 * MIB + 1];
        let large = [8 * MIB + 1, 9 * MIB, 15 * MIB - (64 << 10), 15 * MIB + 1, 16 * MIB + 1];
        let sizes = if world.random.u8(..6) == 0 { &large[..] } else { &small };
        let size = *world.random.choice(sizes).unwrap();
        self.forge.add_padded(size, if size < MIB && world.random.bool() { '\u{1}' } else { 'x' });
    }

    /// The offence is the batch that later records this checkpoint, or a result that differs.
    fn falsify_the_state(&mut self, world: &mut World) {
        let key = world.random.choice([
            &b"kv/k0"[..],
            b"kv/planted",
            b"\0module/kv",
            b"\0client/short",
            b"\0proposed-at/",
            b"\xff",
        ]);
        let value = vec![b'f'; world.random.choice([0, 1, 64 << 10, (64 << 10) + 1]).unwrap()];
        self.forge.false_writes.insert(key.unwrap().into(), Some(value.into()));
    }

    /// One valid batch whose request is as large, as long-named or as old as one may be.
    pub(super) fn touch_a_limit(&mut self, world: &mut World) {
        let (request, window) =
            (self.forge.put_request("edge"), world.setup.parameters.request_window);
        let request = resigned(&request, |body| match world.random.u8(..3) {
            0 => body.arguments = " ".repeat(MAX_ARGUMENT_BYTES),
            1 => body.procedure = "p".repeat(MAX_PROCEDURE_BYTES),
            _ => body.min_index = body.min_index - (window - 1),
        });
        self.forge.add(&[request]);
    }
}
