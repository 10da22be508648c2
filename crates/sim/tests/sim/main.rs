//! Seeded runs, and scenarios that each pin down one way to get a protocol wrong.

mod acceptors;
mod access;
mod amnesia;
mod chunks;
mod coding;
mod conditional;
mod digest_reads;
mod freshness;
mod history;
mod levels;
mod listing;
mod membership;
mod moves;
mod objects;
mod recovery;
mod registers;
mod repair;
mod seeds;
mod shrinking;
mod signing;
mod slow_links;
mod support;
mod time;
mod transfer;
mod versions;
