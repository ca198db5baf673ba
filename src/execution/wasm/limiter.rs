//! Holds one instance's memory and table to their limits.

use crate::execution::Failure;
use crate::execution::application::Cause;
use wasmi::ResourceLimiter;
use wasmi::errors::{LimiterError, MemoryError, TableError};

pub(super) const PAGE_BYTES: usize = 64 << 10;
pub(super) const MAX_TABLE_ELEMENTS: usize = 10_000;

pub(super) struct Limiter {
    memory_pages: usize,
    /// The memory granted so far.
    pub granted: usize,
    /// The limit that the module ran into.
    pub exceeded: Option<Excess>,
    pub system_is_out: bool,
}

pub(super) struct Excess {
    pub most: usize,
    pub unit: &'static str,
    pub wanted: usize,
}

/// Whether the rules have an error outcome at a limit give the actual figure.
#[derive(Clone, Copy)]
pub(super) struct Figures(pub bool);

impl Figures {
    pub fn add(self, failure: Failure, figure: std::fmt::Arguments) -> Failure {
        match failure.0 {
            Cause::Outcome(limit) if self.0 => Failure::new(format!("{limit}; {figure}")),
            _ => failure,
        }
    }
}

impl Limiter {
    pub fn new(memory_pages: u32) -> Limiter {
        Limiter {
            memory_pages: memory_pages as usize,
            granted: 0,
            exceeded: None,
            system_is_out: false,
        }
    }

    fn grant(
        &mut self,
        wanted: usize,
        most: usize,
        unit: &'static str,
    ) -> Result<bool, LimiterError> {
        if wanted <= most {
            return Ok(true);
        }
        self.exceeded = Some(Excess { most, unit, wanted });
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
        self.grant(desired / PAGE_BYTES, self.memory_pages, "pages of memory")
            .inspect(|_| self.granted = desired)
    }

    fn table_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> Result<bool, LimiterError> {
        self.grant(desired, MAX_TABLE_ELEMENTS, "table elements")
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
