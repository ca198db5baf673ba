//! The client library: sends requests to every replica, retries them, and returns an answer only
//! once its receipt has verified.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use iaccf::client::Profile;
//!
//! let client = Profile::load("iaccf-local/client.toml".as_ref())?.connect()?;
//! let answer = client.call("kv.put", r#"{"key": "colour", "value": "green"}"#).await?;
//! iaccf::files::write_json("receipt.json".as_ref(), &answer.receipt())?;
//! # Ok(())
//! # }
//! ```

mod answer;
mod assembler;
mod bundler;
mod driver;
mod error;
mod feed;
mod governance;
mod handle;
mod inquiries;
mod links;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod load;
mod many;
mod profile;
mod query;
mod rules;
mod session;

pub use crate::net::QueryAnswer;
pub use answer::Answer;
pub(crate) use error::ALL_GONE;
pub use error::ClientError;
#[doc(hidden)]
pub use feed::Cursor;
pub use feed::{Committed, Feed};
pub(crate) use feed::{Pieces, Progress, pieces};
pub use handle::{Client, ClientOptions, Overview, Submitted};
#[doc(hidden)]
pub use inquiries::{Inquiries, InquiryOutput};
pub use many::Interrupted;
pub(crate) use many::next_size;
pub use profile::Profile;
pub use rules::Releases;
#[doc(hidden)]
pub use session::{Output, Session};
