//! Stand-ins for replicas at their client ports, which serve forged ledgers, one of them badly.

use crate::cluster::{Cluster, PATIENCE};
use crate::common::forge::Forge;
use crate::common::founders::replica_key;
use crate::common::memory::MemoryDisk;
use iaccf::ledger::{Chain, Ledger};
use iaccf::net::*;
use iaccf::protocol::*;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use tokio::net::TcpListener;

/// What the faulty one does in place of an honest push.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Withholds,
    Trickles,
    HangsUp,
    Denies,
    Skips,
    Repeats,
    AltersAResult,
    DropsATransaction,
    BorrowsACertificate,
    /// Serves the rival ledger.
    Strays,
    /// The same, with the anchors of the true one.
    StraysWithAnchors,
    /// The same without them, and with the status of the true one.
    StraysUnseen,
}

#[derive(Default)]
pub struct StandIns {
    ledger: Mutex<Option<Arc<Ledger>>>,
    rival: Option<Arc<Ledger>>,
    fault: Option<Fault>,
    omits_anchors: bool,
    pushes_all_at_once: bool,
    /// The first that is watched, so that every reader meets it.
    faulty: OnceLock<usize>,
    /// Whether they give no status until they have been asked for a receipt.
    pub is_reticent: AtomicBool,
    /// The pieces that the faulty one has pushed.
    pub faulty_pushes: AtomicUsize,
}

fn ledger_of(forge: &Forge) -> Arc<Ledger> {
    Arc::new(forge.write_ledger(Arc::new(MemoryDisk::default()), u64::MAX))
}

/// One batch, so that every place in the chain is the end of a piece.
fn piece_after(ledger: &Ledger, after: SeqNo) -> Option<PushedPiece> {
    let batch = ledger.batch(after + 1).unwrap()?;
    let header = batch.header().clone();
    let ends = ledger.lineage().handovers_to(u64::MAX).into_iter().map(|handover| handover.header);
    let anchor = ends
        .into_iter()
        .find(|end| end.configuration == header.configuration && header.seq < end.seq)
        .map(|end| {
            let chain = Chain::to(ledger, end.seq, end.id()).unwrap().unwrap();
            chain.history_path(ledger, header.seq, end.seq).unwrap()
        });
    let proof = ledger.proof(&header).unwrap().unwrap();
    Some(PushedPiece {
        piece: Arc::new(ChainPiece { batches: vec![Arc::new(batch)], proof }),
        anchor,
    })
}

fn all_after(ledger: &Ledger, after: SeqNo) -> Option<PushedPiece> {
    let pieces: Vec<_> = (0..).map_while(|skipped| piece_after(ledger, after + skipped)).collect();
    let batches = pieces.iter().flat_map(|pushed| pushed.piece.batches.clone()).collect();
    let proof = pieces.last()?.piece.proof.clone();
    Some(PushedPiece { piece: Arc::new(ChainPiece { batches, proof }), anchor: None })
}

impl StandIns {
    pub fn of(forge: &Forge) -> StandIns {
        StandIns { ledger: Mutex::new(Some(ledger_of(forge))), ..StandIns::default() }
    }

    pub fn with(self, fault: Fault) -> StandIns {
        StandIns { fault: Some(fault), ..self }
    }

    pub fn beside(self, rival: &Forge) -> StandIns {
        StandIns { rival: Some(ledger_of(rival)), ..self }
    }

    /// As release 0.1.0 does.
    pub fn without_anchors(self) -> StandIns {
        StandIns { omits_anchors: true, ..self }
    }

    /// The whole chain in one piece, so that only its last batch comes with a proof.
    pub fn all_at_once(self) -> StandIns {
        StandIns { pushes_all_at_once: true, ..self }
    }

    /// Listens as replicas 0 to 3, until the cluster is dropped.
    pub fn start(self, cluster: &Cluster) -> Arc<StandIns> {
        let stand_ins = Arc::new(self);
        for number in 0..4 {
            let endpoint = Endpoint::new(replica_key(number), *cluster.genesis().service());
            let listener = TcpListener::bind(cluster.address(number, 1));
            let (listener, stand_ins) =
                (cluster.runtime.block_on(listener).unwrap(), stand_ins.clone());
            cluster.runtime.spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    let (endpoint, stand_ins) = (endpoint.clone(), stand_ins.clone());
                    tokio::spawn(async move {
                        stand_ins.serve(number, endpoint.accept(socket).await?).await
                    });
                }
            });
        }
        stand_ins
    }

    /// From now on they all have this ledger.
    pub fn switch_to(&self, forge: &Forge) {
        *self.ledger.lock().unwrap() = Some(ledger_of(forge));
    }

    fn ledger(&self) -> Arc<Ledger> {
        self.ledger.lock().unwrap().clone().unwrap()
    }

    async fn serve(&self, number: usize, mut link: Connection) -> Result<(), ConnectionError> {
        loop {
            let question = link.reader.receive(MAX_FRAME_BYTES, PATIENCE).await?;
            if let ClientMessage::Watch(after) = question {
                let fault = self.fault.filter(|_| *self.faulty.get_or_init(|| number) == number);
                let Connection { mut reader, writer, .. } = link;
                let drain = async {
                    loop {
                        reader.receive::<ClientMessage>(MAX_FRAME_BYTES, PATIENCE).await?;
                    }
                };
                return tokio::select! { end = drain => end, end = self.push(writer, after, fault) => end };
            }
            let hides = self.fault == Some(Fault::StraysUnseen)
                && matches!(question, ClientMessage::Status);
            let is_faulty = self.faulty.get() == Some(&number) && !hides;
            let ledger = self.rival.clone().filter(|_| is_faulty).unwrap_or_else(|| self.ledger());
            if matches!(question, ClientMessage::Status) && self.is_reticent.load(SeqCst) {
                continue;
            }
            if matches!(question, ClientMessage::FetchReceipt(_)) {
                self.is_reticent.store(false, SeqCst);
            }
            if let Some(answer) = answer(&ledger, question) {
                link.writer.send(&Frame::of(&answer)).await?;
            }
        }
    }

    async fn push(
        &self,
        mut writer: FrameWriter,
        mut after: SeqNo,
        fault: Option<Fault>,
    ) -> Result<(), ConnectionError> {
        loop {
            let next = if self.pushes_all_at_once { all_after } else { piece_after };
            let honest = next(&self.ledger(), after);
            let count = honest.as_ref().map_or(1, |pushed| pushed.piece.batches.len());
            let honest = honest.map(|pushed| PushedPiece {
                anchor: pushed.anchor.filter(|_| !self.omits_anchors),
                ..pushed
            });
            let pushed = match fault {
                None => honest.map(Ok),
                Some(Fault::Trickles) => {
                    tokio::time::sleep(Duration::from_millis(600)).await;
                    honest.map(Ok)
                }
                // The others begin well.
                Some(_) if after.0 < 2 => honest.map(Ok),
                Some(Fault::HangsUp) => return Ok(()),
                Some(fault) => self.spoil(honest, after, fault),
            };
            let Some(pushed) = pushed else {
                tokio::time::sleep(Duration::from_millis(20)).await;
                writer.send(&Frame::of(&())).await?;
                continue;
            };
            writer.send(&Frame::of(&ServerMessage::Pushed(pushed))).await?;
            self.faulty_pushes.fetch_add(fault.is_some().into(), SeqCst);
            after = after + count as u64;
        }
    }

    fn spoil(
        &self,
        honest: Option<PushedPiece>,
        after: SeqNo,
        fault: Fault,
    ) -> Option<Result<PushedPiece, Refusal>> {
        let (ledger, honest) = (self.ledger(), honest?);
        let (batch, mut proof) = (&honest.piece.batches[0], honest.piece.proof.clone());
        let (header, mut transactions) = (batch.header().clone(), batch.transactions().to_vec());
        let lie = Reply::Result(r#"{"lie":true}"#.into());
        let spoilt = match fault {
            Fault::Denies => return Some(Err(Refusal::Unlisted)),
            Fault::Skips => return piece_after(&ledger, after + 1).map(Ok),
            Fault::Repeats => return piece_after(&ledger, after - 1).map(Ok),
            Fault::Strays | Fault::StraysWithAnchors | Fault::StraysUnseen => {
                let anchor = honest.anchor.filter(|_| fault == Fault::StraysWithAnchors);
                return Some(Ok(PushedPiece {
                    anchor,
                    ..piece_after(self.rival.as_ref()?, after)?
                }));
            }
            Fault::AltersAResult => {
                transactions.last_mut()?.outcome.reply = lie;
                Batch::new(header, batch.evidence().clone(), transactions)
            }
            Fault::DropsATransaction => {
                transactions.pop();
                Batch::new(header, batch.evidence().clone(), transactions)
            }
            Fault::BorrowsACertificate => {
                transactions.last_mut()?.outcome.reply = lie;
                proof.descendant = None;
                Batch::seal(header, batch.evidence().clone(), transactions)
            }
            Fault::Withholds | Fault::Trickles | Fault::HangsUp => return None,
        };
        let piece = Arc::new(ChainPiece { batches: vec![Arc::new(spoilt)], proof });
        Some(Ok(PushedPiece { piece, anchor: None }))
    }
}

fn answer(ledger: &Ledger, question: ClientMessage) -> Option<ServerMessage> {
    let (head, absent) = (ledger.committed(), Refusal::NotFound);
    Some(match question {
        ClientMessage::Status => ServerMessage::Status(ReplicaStatus {
            state: ReplicaState::Active,
            epoch: ledger.lineage().current().number,
            view: head.view,
            primary: false,
            committed_seq: head.seq,
            committed_index: head.next_index() - 1,
            missing: Vec::new(),
            warnings: Vec::new(),
        }),
        ClientMessage::FetchHandovers(held) => {
            let all = ledger.lineage().handovers_to(u64::MAX);
            ServerMessage::Handovers(all.into_iter().skip(held as usize).collect())
        }
        ClientMessage::FetchChain(after) => {
            let piece = piece_after(ledger, after).map(|pushed| pushed.piece);
            ServerMessage::Chain(after, piece.ok_or(absent))
        }
        ClientMessage::FetchReceipt(index) => ServerMessage::Receipt(
            index,
            ledger.receipt(index).unwrap().map(Box::new).ok_or(absent),
        ),
        ClientMessage::Query(query) => {
            let (batch, index) = (head.reference(), head.next_index() - 1);
            let answer = QueryAnswer { batch, index, reply: Reply::Error("unknown".into()) };
            ServerMessage::Query(query.id, query.at, Ok(Box::new(answer)))
        }
        other => other.refused(absent)?,
    })
}
