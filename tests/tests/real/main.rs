//! Real processes, real sockets, real disks.

mod bad_input;
mod failures;
mod membership;
mod objects;
mod transfer;
