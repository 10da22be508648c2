//! What clients and replicas agree on. The bytes of all these types are sent, stored or signed, so
//! a variant may be appended, and nothing else may change.

pub mod binding;
pub mod blob;
pub mod coding;
pub mod conditional;
mod draft;
pub mod entry;
mod extension;
pub mod listing;
pub mod manifest;
pub mod message;
pub mod object;
pub mod signers;
pub mod upload;
mod validity;
mod version;
