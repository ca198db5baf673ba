//! What a proposal can do, and what that does to a configuration.

use crate::crypto::PublicKey;
use crate::execution::wasm::ModuleInfo;
use crate::protocol::{Blob, Configuration, Feature, Member, Replica, Rules};
use serde::{Deserialize, Serialize};

/// One change. New kinds go at the end, since the state stores a kind by its position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Action {
    /// Adds a member, who may vote from then on.
    AddMember(Member),
    /// Removes a member.
    RemoveMember {
        /// The member's name.
        name: String,
    },
    /// `endorsements` has the member's replicas, endorsed again with the new key.
    RotateMemberKey {
        /// The member's name.
        name: String,
        /// Its new key.
        key: PublicKey,
        /// One for each of its replicas, signed by the new key.
        #[serde(default)]
        endorsements: Vec<Replica>,
    },
    /// Adds an endorsed replica.
    AddReplica(Replica),
    /// Retires a replica.
    RemoveReplica {
        /// The replica's name.
        name: String,
    },
    /// Replaces the replica of the same name.
    RotateReplicaKey(Replica),
    /// Moves a replica. An address that is left out stays.
    SetReplicaAddress {
        /// The replica's name.
        name: String,
        /// Where other replicas reach it.
        peer_address: Option<String>,
        /// Where clients reach it.
        client_address: Option<String>,
    },
    /// `None` means a majority.
    SetThreshold {
        /// `None` means a majority.
        votes: Option<u32>,
    },
    /// Changes the timeouts that are given.
    SetTimeouts {
        /// How long replicas wait before they replace the primary.
        view_timeout_ms: Option<u64>,
        /// How far a batch's time may be ahead of a replica's clock.
        clock_tolerance_ms: Option<u64>,
    },
    /// Changes the limits that are given.
    SetBatchLimits {
        /// Transactions in a batch.
        max_batch_transactions: Option<u32>,
        /// Bytes of requests, replies and writes in a batch.
        max_batch_bytes: Option<u32>,
    },
    /// Lets a key call and read a closed service.
    AdmitClient {
        /// The client's key.
        key: PublicKey,
    },
    /// Takes that right away.
    RevokeClient {
        /// The client's key.
        key: PublicKey,
    },
    /// Opens or closes the service to unlisted keys.
    SetOpen {
        /// Whether any key may call and read.
        open: bool,
    },
    /// Replaces any module of that name. Its data stays.
    InstallModule {
        /// What comes before the dot in its procedures' names.
        name: String,
        /// Binary WebAssembly.
        code: Blob,
    },
    /// The same, but only if there is such a module.
    UpgradeModule {
        /// The installed module's name.
        name: String,
        /// Binary WebAssembly.
        code: Blob,
    },
    /// Its data stays, for a later module of that name.
    RemoveModule {
        /// The installed module's name.
        name: String,
    },
    /// Changes the limits that are given.
    SetModuleLimits {
        /// Fuel for one call.
        fuel: Option<u64>,
        /// Fuel after which a batch ends.
        batch_fuel: Option<u64>,
        /// Pages of 64 KiB for one call.
        memory_pages: Option<u32>,
        /// Nested calls within a module.
        call_depth: Option<u32>,
    },
    /// Moves the service to later rules, for good. A member must have announced them.
    SetRules {
        /// The rules.
        version: Rules,
    },
    /// Lets a member enrol client keys by itself. Needs rules 2.
    SetEnrolmentQuota {
        /// The member's name.
        member: String,
        /// How many it may have. Those beyond a lowered quota stay, but 0 revokes them all.
        keys: u32,
    },
}

/// The configuration that `actions` turn `current` into, or why they cannot.
pub fn reconfigure(current: &Configuration, actions: &[Action]) -> Result<Configuration, String> {
    let mut next = current.clone();
    for (number, action) in (1..).zip(actions) {
        action.apply(&mut next).map_err(|reason| format!("action {number}: {reason}"))?;
    }
    if next == *current {
        return Ok(next);
    }
    next.check().map_err(|reason| reason.to_string())?;
    let lacking = |from: &Configuration, to: &Configuration| {
        from.replicas.iter().filter(|replica| to.replica_id(&replica.key).is_none()).count()
    };
    let most = current.faults().max(1);
    if lacking(&next, current) > most || lacking(current, &next) > most {
        return Err(format!(
            "one proposal may add {most} and remove {most} of {} replicas at most",
            current.replicas.len()
        ));
    }
    Ok(next)
}

fn member_named(configuration: &Configuration, name: &str) -> Result<usize, String> {
    configuration
        .members
        .iter()
        .position(|member| member.name == name)
        .ok_or_else(|| format!("there is no member named {name:.128}"))
}

fn replica_named(configuration: &Configuration, name: &str) -> Result<usize, String> {
    configuration
        .replicas
        .iter()
        .position(|replica| replica.name == name)
        .ok_or_else(|| format!("there is no replica named {name:.128}"))
}

pub(super) fn set<T: Clone>(field: &mut T, value: &Option<T>) {
    if let Some(value) = value {
        *field = value.clone();
    }
}

impl Action {
    /// The replica that this action would bring in.
    pub fn new_replica(&self) -> Option<&Replica> {
        match self {
            Action::AddReplica(replica) | Action::RotateReplicaKey(replica) => Some(replica),
            _ => None,
        }
    }

    /// Whether it is an action at all in a service that has `announced` these rules. If not, its name
    /// must stay as unknown as it was, since an old ledger may hold a proposal that failed with it.
    pub(super) fn can_be_read(&self, announced: Rules) -> bool {
        match self {
            Action::SetRules { .. } | Action::SetEnrolmentQuota { .. } => {
                announced.have(Feature::RulesActions)
            }
            _ => true,
        }
    }

    fn apply(&self, next: &mut Configuration) -> Result<(), String> {
        match self {
            Action::AddMember(member) => next.members.push(member.clone()),
            Action::RemoveMember { name } => drop(next.members.remove(member_named(next, name)?)),
            Action::RotateMemberKey { name, key, endorsements } => {
                let position = member_named(next, name)?;
                let old_key = std::mem::replace(&mut next.members[position].key, *key);
                for replica in
                    next.replicas.iter_mut().filter(|replica| replica.endorsement.member == old_key)
                {
                    let renewed = endorsements.iter().find(|renewed| renewed.key == replica.key);
                    replica.endorsement = renewed
                        .ok_or_else(|| {
                            format!("replica {} needs an endorsement by the new key", replica.name)
                        })?
                        .endorsement;
                }
            }
            Action::AddReplica(replica) => next.replicas.push(replica.clone()),
            Action::RemoveReplica { name } => {
                drop(next.replicas.remove(replica_named(next, name)?))
            }
            Action::RotateReplicaKey(replica) => {
                if next.replicas.remove(replica_named(next, &replica.name)?).key == replica.key {
                    return Err(format!("replica {} already has this key", replica.name));
                }
                next.replicas.push(replica.clone());
            }
            Action::SetReplicaAddress { name, peer_address, client_address } => {
                let position = replica_named(next, name)?;
                set(&mut next.replicas[position].peer_address, peer_address);
                set(&mut next.replicas[position].client_address, client_address);
            }
            Action::SetThreshold { votes } => next.settings.threshold = *votes,
            Action::SetTimeouts { view_timeout_ms, clock_tolerance_ms } => {
                set(&mut next.settings.view_timeout_ms, view_timeout_ms);
                set(&mut next.settings.clock_tolerance_ms, clock_tolerance_ms);
            }
            Action::SetBatchLimits { max_batch_transactions, max_batch_bytes } => {
                set(&mut next.settings.max_batch_transactions, max_batch_transactions);
                set(&mut next.settings.max_batch_bytes, max_batch_bytes);
            }
            Action::AdmitClient { .. } | Action::RevokeClient { .. } | Action::SetOpen { .. } => {}
            Action::InstallModule { .. }
            | Action::UpgradeModule { .. }
            | Action::RemoveModule { .. }
            | Action::SetModuleLimits { .. }
            | Action::SetRules { .. }
            | Action::SetEnrolmentQuota { .. } => {}
        }
        Ok(())
    }
}

fn describe(code: &[u8]) -> String {
    match ModuleInfo::at_best(code) {
        Ok(info) => format!(
            "{} bytes with SHA-256 {}, exporting {}",
            info.size,
            info.hash,
            info.exports.join(", ")
        ),
        Err(reason) => format!("code that is not a valid module ({reason})"),
    }
}

/// The change in plain words, for people. The ledger never holds this text.
impl std::fmt::Display for Action {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        fn clauses<T: std::fmt::Display, const N: usize>(
            parts: [(&str, &Option<T>, &str); N],
        ) -> String {
            let given: Vec<_> = parts
                .iter()
                .filter_map(|(name, value, unit)| {
                    value.as_ref().map(|value| format!("{name} to {value}{unit}"))
                })
                .collect();
            if given.is_empty() { "nothing".into() } else { given.join(" and ") }
        }
        let placed = |replica: &Replica| {
            format!(
                "at {} (peers) and {} (clients), endorsed by member key {}",
                replica.peer_address, replica.client_address, replica.endorsement.member
            )
        };
        formatter.write_str(&match self {
            Action::AddMember(Member { name, key }) => format!("Add member {name}, with key {key}"),
            Action::RemoveMember { name } => format!("Remove member {name}"),
            Action::RotateMemberKey { name, key, .. } => {
                format!("Give member {name} the new key {key}")
            }
            Action::AddReplica(replica) => format!(
                "Add replica {}, with key {}, {}",
                replica.name,
                replica.key,
                placed(replica)
            ),
            Action::RemoveReplica { name } => format!("Remove replica {name}"),
            Action::RotateReplicaKey(replica) => format!(
                "Replace replica {} with one that has key {}, {}",
                replica.name,
                replica.key,
                placed(replica)
            ),
            Action::SetReplicaAddress { name, peer_address, client_address } => format!(
                "For replica {name}, set {}",
                clauses([
                    ("the peer address", peer_address, ""),
                    ("the client address", client_address, "")
                ])
            ),
            Action::SetThreshold { votes: Some(votes) } => {
                format!("Pass proposals with {votes} votes")
            }
            Action::SetThreshold { votes: None } => {
                "Pass proposals with a majority of the members".into()
            }
            Action::SetTimeouts { view_timeout_ms, clock_tolerance_ms } => format!(
                "Set {}",
                clauses([
                    ("the view timeout", view_timeout_ms, " ms"),
                    ("the clock tolerance", clock_tolerance_ms, " ms")
                ])
            ),
            Action::SetBatchLimits { max_batch_transactions, max_batch_bytes } => format!(
                "Set {}",
                clauses([
                    ("a batch's length", max_batch_transactions, " transactions at most"),
                    ("a batch's size", max_batch_bytes, " bytes")
                ])
            ),
            Action::AdmitClient { key } => format!("Admit client key {key}"),
            Action::RevokeClient { key } => format!("Revoke client key {key}"),
            Action::InstallModule { name, code } => format!(
                "Install module {name}, in place of any of that name: {}",
                describe(&code.0)
            ),
            Action::UpgradeModule { name, code } => {
                format!("Upgrade module {name}: {}", describe(&code.0))
            }
            Action::RemoveModule { name } => format!("Remove module {name}, keeping its data"),
            Action::SetModuleLimits { fuel, batch_fuel, memory_pages, call_depth } => {
                let (memory_pages, call_depth) =
                    (memory_pages.map(u64::from), call_depth.map(u64::from));
                format!(
                    "For modules, set {}",
                    clauses([
                        ("a call's fuel", fuel, ""),
                        ("a batch's fuel", batch_fuel, ""),
                        ("memory", &memory_pages, " pages"),
                        ("the depth of calls", &call_depth, "")
                    ])
                )
            }
            Action::SetRules { version } => {
                format!("Move the service to rules {version}, for good")
            }
            Action::SetEnrolmentQuota { member, keys: 0 } => {
                format!("Revoke every key that {member} has enrolled, and let it enrol no more")
            }
            Action::SetEnrolmentQuota { member, keys } => {
                format!("Let {member} have up to {keys} client keys of its own")
            }
            Action::SetOpen { open: true } => "Open the service to every key".into(),
            Action::SetOpen { open: false } => "Close the service to unlisted keys".into(),
        })
    }
}
