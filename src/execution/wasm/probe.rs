//! What a trial sees of a call, and a replica does not.

const MAX_LOG_LINES: usize = 1000;
const MAX_LINE_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Probe {
    /// The last lines logged, since those lead up to a failure.
    pub logs: std::collections::VecDeque<String>,
    pub dropped_logs: u64,
    /// Whether the call ended in a trap, and whether that was for lack of fuel.
    pub trapped: bool,
    pub starved: bool,
    /// The function that ran last, if the code was [marked](super::marking).
    pub function: Option<u32>,
}

impl Probe {
    /// A line that lies outside the memory is no error, since a replica does not look.
    pub fn log(&mut self, memory: &[u8], at: u32, length: u32) {
        let line = memory.get(at as usize..).and_then(|rest| rest.get(..length as usize));
        let line = line.unwrap_or(b"(a line outside the module's memory)");
        if self.logs.len() == MAX_LOG_LINES {
            self.logs.pop_front();
            self.dropped_logs += 1;
        }
        self.logs
            .push_back(String::from_utf8_lossy(&line[..line.len().min(MAX_LINE_BYTES)]).into());
    }
}
