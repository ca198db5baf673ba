use crate::common::founders::client_key;
use iaccf::crypto::merkle::{self, Frontier, Tree};
use iaccf::crypto::{Claim, Digest, PublicKey, SecretKey, Signature, verify_all, verify_each};
use proptest::prelude::*;

fn leaves(count: usize) -> Vec<Digest> {
    (0..count).map(|number| merkle::leaf_hash(&number.to_le_bytes())).collect()
}

/// The recursive definition in RFC 9162.
fn reference_root(leaves: &[Digest]) -> Digest {
    match leaves {
        [] => Digest::of_parts(&[]),
        [leaf] => *leaf,
        _ => {
            let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
            Digest::of_parts(&[&[1], &reference_root(left).0, &reference_root(right).0])
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn trees_frontiers_and_paths_agree_with_the_definition(count in 1usize..200, position: prop::sample::Index) {
        let (leaves, position) = (leaves(count), position.index(count));
        let (tree, root, mut frontier) = (Tree::new(leaves.clone()), reference_root(&leaves), Frontier::default());
        leaves[..position].iter().for_each(|leaf| _ = frontier.push(*leaf));
        let path = tree.path(position);
        prop_assert_eq!((tree.root(), frontier.root()), (root, reference_root(&leaves[..position])));
        prop_assert_eq!(&frontier.path_of_next(&leaves[position + 1..]), &path);
        let rebuilt = Frontier::rebuild(position as u64, |range| Ok::<_, ()>(reference_root(&leaves[range.start as usize..range.end as usize])));
        prop_assert_eq!(rebuilt, Ok(frontier));

        let holds = |position: usize, path: &[Digest]| merkle::verify_inclusion(&leaves[position.min(count - 1)], position as u64, count as u64, path, &root);
        prop_assert!(holds(position, &path) && !holds(position + 1, &path) && !holds(position, &[&path[..], &[root]].concat()));
        for at in 0..path.len() {
            let mut bent = path.clone();
            bent[at].0[0] ^= 1;
            prop_assert!(!holds(position, &bent) && !holds(position, &path[..at]));
        }
    }

    #[test]
    fn a_bad_signature_costs_only_its_own_claim(good in prop::collection::vec(prop::bool::weighted(0.9), 0..40)) {
        let claim = |(number, good): (usize, &bool)| {
            let (key, message) = (client_key(number % 3), merkle::leaf_hash(&[number as u8]));
            Claim { key: key.public(), message, signature: key.sign(&if *good { message } else { Digest::ZERO }) }
        };
        let claims: Vec<Claim> = good.iter().enumerate().map(claim).collect();
        prop_assert_eq!(verify_all(&claims), !good.contains(&false));
        prop_assert_eq!(verify_each(&claims), good);
    }
}

#[test]
fn every_small_order_key_is_refused_though_its_signature_would_pass() {
    for point in curve25519_dalek::constants::EIGHT_TORSION {
        let key = PublicKey(point.compress().0);
        let claim = Claim {
            key,
            message: Digest::ZERO,
            signature: Signature([key.0, [0; 32]].concat().try_into().unwrap()),
        };
        ed25519_zebra::VerificationKey::try_from(key.0)
            .unwrap()
            .verify(&claim.signature.0.into(), &[0; 32])
            .unwrap();
        assert!(!key.is_usable() && !claim.holds() && !verify_all(&[claim, claim]));
    }
    assert!(client_key(0).public().is_usable());
}

#[test]
fn keys_survive_their_pem_form_in_both_pkcs8_versions() {
    let key = client_key(0);
    assert_eq!(
        SecretKey::from_pem(&key.to_pem().replace('\n', "\r\n")).unwrap().public(),
        key.public()
    );
    assert_eq!(PublicKey::from_pem(&key.public().to_pem()).unwrap(), key.public());
    assert!(SecretKey::from_pem(&key.public().to_pem()).is_err());

    let second =
        ring::signature::Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new()).unwrap();
    let text = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, &second);
    let read = SecretKey::from_pem(&format!(
        "-----BEGIN PRIVATE KEY-----\n{text}\n-----END PRIVATE KEY-----"
    ))
    .unwrap();
    assert!(second.as_ref().ends_with(&read.public().0));
}
