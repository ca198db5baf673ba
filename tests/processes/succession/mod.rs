//! Successors, founded with the binary: after real disks are destroyed, and on forged evidence.

mod audits;
mod forged;
mod mistakes;
mod recovery;

use crate::cluster::Cluster;
use serde_json::Value;
use std::ops::Range;

impl Cluster {
    /// Makes these replicas for the first four members, and gives their `--replica` flags.
    pub fn heirs(&self, numbers: Range<usize>) -> String {
        let flag = |number: usize| {
            let [peer, client, admin] = [0, 1, 2].map(|offset| self.address(number, offset));
            self.run(&format!(
                "replica init --dir replica-{number} --name replica-{number} --member-key member-{}.key --peer-addr {peer} --client-addr {client} --admin-addr {admin}",
                number % 4
            ))
            .json(0);
            format!("--replica replica-{number}/endorsement.json ")
        };
        numbers.map(flag).collect()
    }

    /// Has these members sign the draft in `dir`, and finishes it.
    pub fn ratify(
        &self,
        dir: &str,
        members: impl IntoIterator<Item = usize>,
        flags: &str,
    ) -> Value {
        for member in members {
            self.run(&format!("successor sign {dir} --key member-{member}.key {flags}")).json(0);
        }
        self.run(&format!("successor finish {dir}")).json(0)
    }

    /// Copies the files in `dir` whose names `pick` likes into `target`.
    pub fn copy_files(&self, dir: &str, target: &str, pick: impl Fn(&str) -> bool) {
        std::fs::create_dir_all(self.path(target)).unwrap();
        for entry in std::fs::read_dir(self.path(dir)).unwrap().map(Result::unwrap) {
            if pick(entry.file_name().to_str().unwrap()) {
                std::fs::copy(entry.path(), self.path(target).join(entry.file_name())).unwrap();
            }
        }
    }
}
