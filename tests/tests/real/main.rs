//! Real processes, real sockets, real disks.

mod advice;
mod bad_input;
mod coding;
mod conditional;
mod disks;
mod failures;
mod folders;
mod founding;
mod hostile;
mod keys;
mod large;
mod manual;
mod membership;
mod objects;
mod recovery;
mod registers;
mod slips;
mod terminal;
mod transfer;
mod versions;
mod watching;
