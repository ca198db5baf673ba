//! Why code is refused: the words for the ledger, and what its author can do.

use crate::kv::StoreError;
use crate::protocol::{Feature, Rules};

/// Why code is not a module that can be installed. The message may end up in the ledger, so it
/// never quotes the interpreter; [`detail`](Self::detail) does.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ModuleError {
    message: String,
    /// What the module has of whatever the message limits, unless the message says so.
    figure: Option<String>,
    detail: Option<String>,
    fault: Fault,
}

/// The kinds of refusal that are mended in different ways.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Invalid,
    Size,
    Functions,
    Locals,
    Table,
    Values,
    /// The module and the name that it imports.
    Import(String, String),
    Export,
    ExportCount,
    HiddenMemory,
    Memory,
    Segment,
    Initialize,
    /// This machine ran out of memory, which says nothing about the code.
    Local,
}

impl ModuleError {
    pub(super) fn new(fault: Fault, message: impl Into<String>) -> ModuleError {
        ModuleError { message: message.into(), figure: None, detail: None, fault }
    }

    pub(super) fn over(fault: Fault, limit: String, figure: String) -> ModuleError {
        ModuleError { figure: Some(figure), ..ModuleError::new(fault, limit) }
    }

    /// In the words of `rules`.
    pub(super) fn under(self, rules: Rules) -> ModuleError {
        if rules.have(Feature::ModuleExtensions) {
            ModuleError { message: self.with_figure(), figure: None, ..self }
        } else {
            self
        }
    }

    /// The message and the actual figure, whatever the rules.
    pub(crate) fn with_figure(&self) -> String {
        match &self.figure {
            Some(figure) => format!("{}; {figure}", self.message),
            None => self.message.clone(),
        }
    }

    pub(crate) fn fault(&self) -> &Fault {
        &self.fault
    }

    /// What the interpreter had to say, if it refused the code.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// Takes out the failure that other replicas would not share, so that it is never an outcome.
    pub(in crate::execution) fn unless_local<T>(
        verdict: Result<T, ModuleError>,
    ) -> Result<Result<T, ModuleError>, StoreError> {
        match verdict {
            Err(ModuleError { fault: Fault::Local, .. }) => Err(super::out_of_memory()),
            verdict => Ok(verdict),
        }
    }
}

pub(super) fn invalid(error: impl ToString) -> ModuleError {
    let message = "it is not valid WebAssembly, or needs a feature that is off";
    ModuleError { detail: Some(error.to_string()), ..ModuleError::new(Fault::Invalid, message) }
}
