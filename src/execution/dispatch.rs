//! From a procedure's name to its code. Transactions and queries share this, and so cannot differ.

use super::governance::{self, Charter};
use super::wasm::Modules;
use super::{Application, Arguments, Context, Failure};
use crate::crypto::PublicKey;
use crate::kv::Draft;
use crate::protocol::{Header, Index};

/// Who calls what.
#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub caller: PublicKey,
    pub procedure: &'a str,
    pub arguments: &'a str,
}

/// All the procedures that there are.
pub(super) struct Procedures<'a> {
    pub application: &'a dyn Application,
    pub modules: &'a mut Modules,
    pub charter: &'a Charter,
}

impl Procedures<'_> {
    /// Runs `call` at `index`, at the time of `header`, and adds what a module burns to `fuel`.
    pub fn call(
        self,
        Call { caller, procedure, arguments }: Call,
        (header, index): (&Header, Index),
        draft: &mut Draft,
        fuel: &mut u64,
    ) -> Result<String, Failure> {
        let dot = procedure.bytes().position(|byte| byte == b'.');
        let (space, procedure) = dot
            .map(|dot| (&procedure[..dot], &procedure[dot + 1..]))
            .ok_or_else(Failure::unknown_procedure)?;
        let mut context = Context { draft, space, caller, index, time: header.time, written: 0 };
        if space == "gov" {
            governance::call(
                procedure,
                &Arguments::parse(arguments)?,
                (&header.configuration, self.application.name()),
                &mut context,
            )
        } else if space == self.application.name() {
            self.application.call(procedure, &Arguments::parse(arguments)?, &mut context)
        } else {
            let (reply, burnt) =
                self.modules.call(procedure, arguments, self.charter, &mut context);
            *fuel += burnt;
            reply
        }
    }
}
