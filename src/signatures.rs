//! Where signatures are checked.

use crate::crypto::{Claim, verify_all, verify_each};
use crate::priority::Priority;
use rayon::prelude::*;

/// Signatures in one batch equation. Fewer cost more each; more would keep requests waiting.
const BATCH: usize = 1024;

/// Something that checks many signatures.
pub trait SignatureCheck: Send + Sync {
    /// Which claims hold.
    fn verify(&self, claims: &[Claim]) -> Vec<bool>;

    /// Whether all hold. Unlike finding out which do, this is no slower when they are bad.
    fn all_hold(&self, claims: &[Claim]) -> bool {
        self.verify(claims).into_iter().all(|holds| holds)
    }

    /// How many claims are worth handing over at once.
    fn round_size(&self) -> usize {
        BATCH
    }
}

/// Batch verification on a rayon pool.
pub struct SignaturePool(rayon::ThreadPool);

impl SignaturePool {
    /// A pool of `threads`, or of one for each core if that is 0.
    pub fn new(threads: usize) -> Result<SignaturePool, rayon::ThreadPoolBuildError> {
        let builder = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .start_handler(|_| Priority::Signatures.adopt())
            .thread_name(|number| format!("signatures-{number}"));
        builder.build().map(SignaturePool)
    }

    /// Starts `work` on one of the threads.
    pub(crate) fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.0.spawn_fifo(work);
    }
}

impl SignatureCheck for SignaturePool {
    fn verify(&self, claims: &[Claim]) -> Vec<bool> {
        // For one batch, waking another thread would only add delay.
        if claims.len() <= BATCH {
            return verify_each(claims);
        }
        let share = claims.len().div_ceil(claims.len().div_ceil(BATCH));
        self.0.install(|| claims.par_chunks(share).flat_map_iter(verify_each).collect())
    }

    fn all_hold(&self, claims: &[Claim]) -> bool {
        // Votes are checked from outside the pool, and must not queue behind its chores.
        if self.0.current_thread_index().is_some() {
            claims.par_chunks(BATCH).all(verify_all)
        } else {
            claims.chunks(BATCH).all(verify_all)
        }
    }

    fn round_size(&self) -> usize {
        BATCH * self.0.current_num_threads()
    }
}
