//! What a proof that holds says, and about whom.

use crate::crypto::{Digest, PublicKey};
use crate::protocol::{Lineage, Malformed, ReplicaId};
use serde::{Deserialize, Serialize};

/// The rule that was broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Rule {
    /// Voting for two branches in one view.
    R1,
    /// Hiding a lock in a view-change.
    R2,
    /// Voting for a malformed history.
    R3,
    /// Voting for an invalid batch.
    R4,
    /// Defaulting on a demand.
    R5,
}

/// One replica that is to blame, and the member that endorsed its key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blame {
    /// The replica's name.
    pub replica: String,
    /// The name of the member that answers for it.
    pub member: String,
    /// The rule that it broke.
    pub rule: Rule,
    /// The key that signed.
    pub replica_key: PublicKey,
    /// The key that endorsed it.
    pub member_key: PublicKey,
}

/// A proof that holds, in plain words.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The hash of the charge.
    pub proof: Digest,
    /// The rule that was broken.
    pub rule: Rule,
    /// At least f+1 replicas.
    pub blamed: Vec<Blame>,
    /// How many handovers came before the configuration of the blamed.
    pub configuration: u64,
    /// What they signed, and what contradicts it.
    pub statements: [String; 2],
    /// Why both cannot stand.
    pub reason: String,
}

impl Blame {
    /// Blames a replica of the newest configuration in `lineage`. Keys are the identities: a
    /// cheating quorum could give an honest party's name to a key of its own, so a name that has
    /// stood for another key before is shown with its key.
    pub(super) fn of(lineage: &Lineage, id: ReplicaId, rule: Rule) -> Result<Blame, Malformed> {
        let configuration = &lineage.current().configuration;
        let replica = configuration.replica(id)?;
        let everyone = || {
            let configurations = lineage.epochs().iter().map(|epoch| &epoch.configuration);
            configurations.flat_map(|earlier| {
                earlier.members.iter().map(|member| (true, &member.name, member.key)).chain(
                    earlier.replicas.iter().map(|replica| (false, &replica.name, replica.key)),
                )
            })
        };
        let shown = |is_member: bool, name: &str, key: PublicKey| match everyone()
            .find(|other| other.0 == is_member && other.1 == name)
        {
            Some((_, _, first_key)) if first_key != key => format!("{name} (key {key:.16})"),
            _ => name.to_owned(),
        };
        let member_key = replica.endorsement.member;
        Ok(Blame {
            replica: shown(false, &replica.name, replica.key),
            member: shown(true, configuration.member_name(replica), member_key),
            rule,
            replica_key: replica.key,
            member_key,
        })
    }
}

impl Verdict {
    /// The whole finding, line by line.
    pub fn lines(&self) -> Vec<String> {
        // After genesis, a cheating quorum could have chosen the names.
        let key = |blame: &Blame| {
            if self.configuration > 0 {
                format!(" (member key {:.16})", blame.member_key)
            } else {
                String::new()
            }
        };
        let blamed = self
            .blamed
            .iter()
            .map(|blame| format!("  {}, run by {}{}", blame.replica, blame.member, key(blame)));
        let heading =
            format!("Rule {:?} was broken in configuration {}, by:", self.rule, self.configuration);
        let [signed, against] = self.statements.clone();
        std::iter::once(heading)
            .chain(blamed)
            .chain([signed, against, self.reason.clone()])
            .collect()
    }
}
