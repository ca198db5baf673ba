//! Sends heartbeats and serves everyone but one client.

use crate::common::founders::client_key;
use crate::world::Adversary;
use iaccf::protocol::Request;

pub struct Censor(pub usize);

impl Adversary for Censor {
    fn admits(&self, request: &Request) -> bool {
        request.body().client != client_key(self.0).public()
    }
}
