//! Queries: the shipped client logic on simulated connections, and the check of what it believed.

use super::referee::model;
use super::{Micros, World};
use iaccf::client::{InquiryOutput, QueryAnswer};
use iaccf::crypto::PublicKey;
use iaccf::net::ClientMessage;
use iaccf::protocol::{Index, Refusal, Reply};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// One query, and what its client saw.
pub struct Reading {
    pub client: usize,
    id: u64,
    /// The key of a `kv.get`.
    key: Option<String>,
    invoked: Micros,
    pub ended: Option<(Micros, Result<QueryAnswer, Refusal>)>,
}

impl World {
    /// Returns the reading's number.
    pub fn begin_query(
        &mut self,
        client: usize,
        caller: PublicKey,
        procedure: &str,
        arguments: Value,
    ) -> usize {
        let id =
            self.clients[client].inquiries.begin(caller, procedure.into(), arguments.to_string());
        let key = arguments["key"].as_str().filter(|_| procedure == "kv.get").map(Into::into);
        self.readings.push(Reading { client, id, key, invoked: self.now, ended: None });
        self.settle_inquiries(client);
        self.readings.len() - 1
    }

    pub fn begin_get(&mut self, client: usize, key: &str) -> usize {
        self.begin_query(client, PublicKey([0; 32]), "kv.get", json!({ "key": key }))
    }

    #[track_caller]
    pub fn await_reading(&mut self, reading: usize, patience: u64) -> QueryAnswer {
        self.expect("the query is answered", patience, |world| {
            world.readings[reading].ended.is_some()
        });
        self.readings[reading].ended.clone().unwrap().1.unwrap()
    }

    pub(super) fn settle_inquiries(&mut self, client: usize) {
        let (epoch, now) = (self.client_lineage(client).current().clone(), self.now());
        for output in self.clients[client].inquiries.settle(&epoch, now) {
            match output {
                InquiryOutput::Send(keys, message) => {
                    self.counts.named_queries += u64::from(
                        matches!(&message, ClientMessage::Query(query) if query.at.is_some()),
                    );
                    keys.iter().for_each(|key| self.send_from_client(client, key, message.clone()))
                }
                InquiryOutput::Finished(id, ending) => {
                    let mut readings = self.readings.iter_mut().rev();
                    let reading =
                        readings.find(|reading| (reading.client, reading.id) == (client, id));
                    reading.unwrap().ended = Some((self.now, ending));
                }
            }
        }
    }

    /// Linearizability: each answer is the model's at a place in the ledger, which is after all that
    /// had ended when the query began, and before every call that began after it ended.
    pub(super) fn check_readings(&self) {
        let (mut map, mut states, mut places) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for batch in self.witness.committed.values().filter(|_| !self.readings.is_empty()) {
            for (index, transaction) in batch.indexed() {
                model(&mut map, transaction);
                places.insert(*transaction.request.id(), index);
            }
            states.insert(batch.reference(), (batch.header().next_index() - 1, map.clone()));
        }
        let (mut ends, mut starts) = (Vec::<(Micros, Index)>::new(), BTreeMap::new());
        for operation in &self.operations {
            let end = operation.ended.as_ref().zip(operation.answer());
            ends.extend(end.map(|((at, _), answer)| (*at, answer.index())));
            if let Some(index) = places.get(operation.request.id()) {
                starts.entry(*index).or_insert(operation.invoked);
            }
        }
        let answered = self.readings.iter().filter_map(|reading| {
            let (at, ending) = reading.ended.as_ref()?;
            Some((reading, *at, ending.as_ref().expect("a good query was refused")))
        });
        ends.extend(answered.clone().map(|(_, at, answer)| (at, answer.index)));
        for (reading, ended, answer) in answered {
            let (index, map) = states.get(&answer.batch).expect("a query saw an uncommitted batch");
            assert_eq!(answer.index, *index, "a query names the wrong index");
            if let Some(key) = &reading.key {
                let expected = Reply::Result(json!({ "value": map.get(key) }).to_string());
                assert_eq!(answer.reply, expected, "a query's answer is not the model's");
            }
            assert!(
                ends.iter().all(|(at, seen)| *at >= reading.invoked || seen <= index),
                "a query missed a transaction that had been seen before it began"
            );
            assert!(
                starts.range(..=index).all(|(_, invoked)| *invoked <= ended),
                "a query saw a call that began after it ended"
            );
        }
    }
}
