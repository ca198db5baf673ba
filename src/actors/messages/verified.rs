//! A type that carries the proof that signatures were checked.

/// The right to call something verified. The builder gives it to whichever actor verifies.
#[derive(Clone, Debug)]
pub struct VerifierToken(());

/// A value all of whose signatures have been checked.
#[derive(Clone, Debug)]
pub struct Verified<T>(T);

impl VerifierToken {
    pub(in crate::actors) fn new() -> VerifierToken {
        VerifierToken(())
    }

    /// Vouches for `value`.
    pub fn vouch<T>(&self, value: T) -> Verified<T> {
        Verified(value)
    }
}

impl<T> Verified<T> {
    /// The value.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> Verified<Vec<T>> {
    /// Keeps some of the items, which stay verified.
    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        self.0.retain(keep);
    }
}

impl<T> std::ops::Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
