//! Lets votes overtake bulk work when the cores are all busy.

/// How far a thread gives way, in steps of the nice value.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    Signatures = 5,
    ColdFolder = 6,
    Queries = 7,
    Checkpoints = 10,
}

impl Priority {
    /// Applies to the calling thread, for good. Where that is not possible, nothing changes.
    pub fn adopt(self) {
        #[cfg(target_os = "linux")]
        {
            /// Linux lets a waking thread cut short one whose time slice is longer than its own.
            const SLICE_NANOSECONDS: u64 = 10_000_000;
            let Ok(inherited) = rustix::process::getpriority_process(None) else { return };
            let attributes = libc::sched_attr {
                size: size_of::<libc::sched_attr>() as u32,
                sched_policy: libc::SCHED_OTHER as u32,
                sched_flags: 0,
                sched_nice: (inherited + self as i32).min(19),
                sched_priority: 0,
                sched_runtime: SLICE_NANOSECONDS,
                sched_deadline: 0,
                sched_period: 0,
            };
            // SAFETY: the kernel only reads `attributes`, which is live and states its own size.
            unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
        }
    }
}
