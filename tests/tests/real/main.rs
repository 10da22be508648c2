//! Real processes, real sockets, real disks.

mod bad_input;
mod failures;
mod hostile;
mod large;
mod membership;
mod objects;
mod registers;
mod transfer;
mod watching;
