//! Prints the seconds that ed25519-zebra takes for each signature, in batches of 256 from 16 keys.

use ed25519_zebra::{Signature, SigningKey, VerificationKeyBytes, batch};
use std::time::Instant;

const BATCH: usize = 256;
const ROUNDS: usize = 101;

fn main() {
    let keys: Vec<SigningKey> = (0..16).map(|seed| SigningKey::from([seed; 32])).collect();
    let signed: Vec<(VerificationKeyBytes, Signature, [u8; 32])> = (0..=u8::MAX)
        .zip(keys.iter().cycle())
        .map(|(byte, key)| (key.into(), key.sign(&[byte; 32]), [byte; 32]))
        .collect();
    let mut seconds = [0; ROUNDS].map(|_| {
        let (start, mut verifier) = (Instant::now(), batch::Verifier::new());
        for (key, signature, message) in &signed {
            verifier.queue((*key, *signature, message));
        }
        verifier.verify(rand::rng()).expect("the signatures are good");
        start.elapsed().as_secs_f64() / BATCH as f64
    });
    seconds.sort_by(f64::total_cmp);
    println!("{}", seconds[ROUNDS / 2]);
}
