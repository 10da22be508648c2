//! What version 1 sends, stores and offers, and every later build must still understand.
//!
//! The bytes here and in the files beside this one never change. A new format gets a new folder.

mod decisions;
mod messages;
mod names;
mod placement;
mod registers;
mod sdk;
mod stored_cluster;
