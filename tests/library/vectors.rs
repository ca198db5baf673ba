//! Public test vectors, read from the folder that `IACCF_VECTORS` names.

use base64::Engine as _;
use iaccf::crypto::{Claim, Digest, SecretKey, merkle, verify_all};
use serde_json::Value;

fn read(name: &str) -> String {
    let folder = std::env::var("IACCF_VECTORS").expect("IACCF_VECTORS names the folder of vectors");
    std::fs::read_to_string(std::path::Path::new(&folder).join(name)).unwrap()
}

fn hash(value: &Value) -> Option<Digest> {
    base64::engine::general_purpose::STANDARD
        .decode(value.as_str()?)
        .ok()?
        .try_into()
        .ok()
        .map(Digest)
}

fn check_cases(name: &str, verifies: impl Fn(&Value, &[Digest]) -> Option<bool>) {
    let cases: Vec<Value> =
        read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    // One valid case has roots that are no SHA-256 hashes.
    let applies = |case: &&Value| {
        case["wantErr"] == true || hash(&case["root"]).or(hash(&case["root1"])).is_some()
    };
    assert!(cases.len() > 50 && cases.iter().filter(applies).count() + 1 >= cases.len());
    for case in cases.iter().filter(applies) {
        let proof: Option<Vec<Digest>> =
            case["proof"].as_array().into_iter().flatten().map(hash).collect();
        assert_eq!(
            proof.and_then(|proof| verifies(case, &proof)).unwrap_or(false),
            case["wantErr"] == false,
            "{case}"
        );
    }
}

#[test]
#[ignore = "needs IACCF_VECTORS"]
fn merkle_inclusion() {
    check_cases("merkle-inclusion.jsonl", |case, path| {
        Some(merkle::verify_inclusion(
            &hash(&case["leafHash"])?,
            case["leafIdx"].as_u64()?,
            case["treeSize"].as_u64()?,
            path,
            &hash(&case["root"])?,
        ))
    });
}

#[test]
#[ignore = "needs IACCF_VECTORS"]
fn merkle_consistency() {
    check_cases("merkle-consistency.jsonl", |case, proof| {
        Some(merkle::verify_consistency(
            (case["size1"].as_u64()?, &hash(&case["root1"])?),
            (case["size2"].as_u64()?, &hash(&case["root2"])?),
            proof,
        ))
    });
}

#[test]
#[ignore = "needs IACCF_VECTORS"]
fn ed25519_reference_signatures() {
    let claim = |line: &str| {
        let fields: Vec<Vec<u8>> =
            line.split(':').map(|field| hex::decode(field).unwrap()).collect();
        let key = SecretKey::from_seed(fields[0][..32].try_into().unwrap());
        let signature = key.sign_bytes(&fields[2]);
        assert_eq!((&key.public().0[..], &signature.0[..]), (&fields[1][..], &fields[3][..64]));
        Claim { key: key.public(), message: fields[2].clone(), signature }
    };
    let claims: Vec<_> = read("ed25519-sign.txt").lines().map(claim).collect();
    assert!(claims.len() == 128 && claims.iter().all(Claim::holds) && verify_all(&claims));
}

#[test]
#[ignore = "needs IACCF_VECTORS"]
fn ed25519_edge_cases() {
    let cases: Vec<Value> = serde_json::from_str(&read("ed25519-edge-cases.json")).unwrap();
    assert_eq!(cases.len(), 12);
    for (number, case) in cases.iter().enumerate() {
        let field = |name: &str| case[name].as_str().unwrap();
        let claim = Claim {
            key: field("pub_key").parse().unwrap(),
            message: hex::decode(field("message")).unwrap(),
            signature: field("signature").parse().unwrap(),
        };
        let accepted = [2, 3, 4, 5, 9].contains(&number);
        assert_eq!(
            (claim.holds(), verify_all(&[claim.clone(), claim.clone()])),
            (accepted, accepted),
            "case {number}"
        );
        assert_eq!(claim.key.has_small_order(), [0, 1, 10, 11].contains(&number), "case {number}");
    }
}
