//! Fixed keys, and services founded with them.

use iaccf::crypto::{Digest, SecretKey};
use iaccf::execution::{Application, Founding};
use iaccf::protocol::{
    Access, Configuration, Index, Lineage, Member, Parameters, Replica, Request, RequestBody, Salt,
    Settings,
};
use std::sync::{Arc, LazyLock};

const KEYS: usize = 70;

static REPLICAS: LazyLock<Vec<Arc<SecretKey>>> = LazyLock::new(|| keys("replica"));
static MEMBERS: LazyLock<Vec<Arc<SecretKey>>> = LazyLock::new(|| keys("member"));
static CLIENTS: LazyLock<Vec<Arc<SecretKey>>> = LazyLock::new(|| keys("client"));

fn keys(role: &str) -> Vec<Arc<SecretKey>> {
    (0..KEYS)
        .map(|number| {
            Arc::new(SecretKey::from_seed(Digest::of_parts(&[role.as_bytes(), &[number as u8]]).0))
        })
        .collect()
}

pub fn replica_key(number: usize) -> &'static Arc<SecretKey> {
    &REPLICAS[number]
}

pub fn member_key(number: usize) -> &'static SecretKey {
    &MEMBERS[number]
}

pub fn client_key(number: usize) -> &'static SecretKey {
    &CLIENTS[number]
}

/// The number of the replica with this key.
pub fn number_of(key: &iaccf::crypto::PublicKey) -> usize {
    REPLICAS.iter().position(|replica| replica.public() == *key).expect("a replica's key")
}

pub fn number_of_member(key: &iaccf::crypto::PublicKey) -> usize {
    MEMBERS.iter().position(|member| member.public() == *key).expect("a member's key")
}

pub fn secret_of(key: &iaccf::crypto::PublicKey) -> Option<&'static Arc<SecretKey>> {
    REPLICAS.iter().chain(CLIENTS.iter()).find(|secret| secret.public() == *key)
}

pub fn member(number: usize) -> Member {
    Member { name: format!("member-{number}"), key: member_key(number).public() }
}

/// Replica `number`, endorsed by member `owner`.
pub fn replica(number: usize, owner: usize) -> Replica {
    let name = format!("replica-{number}");
    Replica::endorsed(
        member_key(owner),
        &name,
        replica_key(number).public(),
        &format!("{name}:1"),
        &format!("{name}:2"),
    )
}

/// Replica i belongs to member i, and any key may call.
pub fn founding(replicas: usize, parameters: Parameters) -> Founding {
    let configuration = Configuration {
        members: (0..replicas).map(member).collect(),
        replicas: (0..replicas).map(|number| replica(number, number)).collect(),
        settings: Settings::default(),
    };
    Founding {
        salt: Salt([7; 16]),
        parameters,
        configuration,
        access: Access { open: true, ..Access::default() },
        application_arguments: "{}".into(),
    }
}

pub fn found(founding: Founding, application: &dyn Application) -> Lineage {
    Lineage::new(founding.genesis(application).unwrap()).unwrap()
}

pub fn request(
    lineage: &Lineage,
    key: &SecretKey,
    procedure: &str,
    arguments: impl ToString,
    min_index: Index,
    salt: u64,
) -> Request {
    let salt = Salt(u128::from(salt).to_le_bytes());
    RequestBody {
        service: *lineage.service(),
        client: key.public(),
        procedure: procedure.into(),
        arguments: arguments.to_string(),
        min_index,
        salt,
    }
    .sign(key)
}
