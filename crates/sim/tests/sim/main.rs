//! Seeded runs, and scenarios that each pin down one way to get a protocol wrong.

mod objects;
mod seeds;
