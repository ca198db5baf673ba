//! Holds one instance's memory and table to their limits.

use wasmi::ResourceLimiter;
use wasmi::errors::{LimiterError, MemoryError, TableError};

const PAGE_BYTES: usize = 64 << 10;
pub(super) const MAX_TABLE_ELEMENTS: usize = 10_000;

pub(super) struct Limiter {
    memory_bytes: usize,
    /// The memory granted so far.
    pub granted: usize,
    /// The limit that the module ran into.
    pub exceeded: Option<String>,
    pub system_is_out: bool,
}

impl Limiter {
    pub fn new(memory_pages: u32) -> Limiter {
        let memory_bytes = memory_pages as usize * PAGE_BYTES;
        Limiter { memory_bytes, granted: 0, exceeded: None, system_is_out: false }
    }

    fn grant(
        &mut self,
        wanted: usize,
        most: usize,
        what: impl FnOnce() -> String,
    ) -> Result<bool, LimiterError> {
        if wanted <= most {
            return Ok(true);
        }
        self.exceeded = Some(what());
        Err(LimiterError::ResourceLimiterDeniedAllocation)
    }

    /// A module that saw its growth fail here, and not on other replicas, could fork the state.
    fn note_failure(&mut self, system_is_out: bool) -> Result<(), LimiterError> {
        self.system_is_out |= system_is_out;
        if system_is_out { Err(LimiterError::ResourceLimiterDeniedAllocation) } else { Ok(()) }
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> Result<bool, LimiterError> {
        let most = self.memory_bytes;
        self.grant(desired, most, || format!("{} pages of memory", most / PAGE_BYTES))
            .inspect(|_| self.granted = desired)
    }

    fn table_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> Result<bool, LimiterError> {
        self.grant(desired, MAX_TABLE_ELEMENTS, || format!("{MAX_TABLE_ELEMENTS} table elements"))
    }

    fn memory_grow_failed(&mut self, error: &MemoryError) -> Result<(), LimiterError> {
        self.note_failure(matches!(error, MemoryError::OutOfSystemMemory))
    }

    fn table_grow_failed(&mut self, error: &TableError) -> Result<(), LimiterError> {
        self.note_failure(matches!(error, TableError::OutOfSystemMemory))
    }

    fn instances(&self) -> usize {
        1
    }

    fn tables(&self) -> usize {
        1
    }

    fn memories(&self) -> usize {
        1
    }
}
