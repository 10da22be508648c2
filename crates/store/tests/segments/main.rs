//! The segment store on real files, under power cuts, damage and full disks.
#![cfg(test)]
#![cfg(feature = "engine")]

mod damage;
mod disk;
mod migration;
mod model;
mod power;
mod space;
