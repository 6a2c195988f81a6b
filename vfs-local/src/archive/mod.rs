//! Keeps what the server replaces or deletes, and a journal of its changes, within limits.
//!
//! Each disk in the served folder has one *archive*: the private folder `.ourdav/history`, into which
//! an old file is linked or renamed. `docs/storage.md` gives the layout and the crash argument.

mod change;
mod event;
mod folder;
mod journal;
mod limits;
mod measure;
mod recovery;
mod registry;
mod room;
mod settings;
mod thinning;

pub(crate) use change::{Change, Recorder};
pub(crate) use event::{Departure, Ending, Event, Old, Topic, What};
pub(crate) use folder::{Archive, Eraser, Upkeep, directory_at};
pub(crate) use journal::{Backward, Journal};
pub(crate) use measure::{Measure, pass_on_age};
pub(crate) use registry::Archives;
pub(crate) use room::{Need, Retries};
pub(crate) use settings::Rules;
pub use thinning::HistoryUse;
