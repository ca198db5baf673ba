//! Running a batch: validity, governance and the applications.

mod application;
pub mod apps;
mod arguments;
mod dispatch;
mod executor;
mod founding;
pub mod governance;
mod query;
mod run;
pub mod wasm;
mod window;

pub use application::{Application, Context, Failure, InitialState};
pub use arguments::Arguments;
pub(crate) use dispatch::Call;
#[doc(hidden)]
pub(crate) use executor::Roll;
pub use executor::{Executor, Proposed, Screening};
pub use founding::{Founding, FoundingError, genesis_state};
pub(crate) use query::{Cost, MODULES_QUERY, QueryRunner};
pub use run::Invalid;
#[doc(hidden)]
pub use window::RequestWindow;
