//! One small replicated variable that tolerates liars, and needs no membership service.
//!
//! [`Register`] reads and writes one that `dbqs register init` has made, whatever its protocol.
//!
//! ```no_run
//! # async fn example() -> Result<(), dbqs_register_runtime::Error> {
//! let register = dbqs_register_runtime::Register::open("register/client.toml").await?;
//! register.write("v2").await?;
//! assert_eq!(register.read().await?.unwrap(), "v2");
//! # Ok(())
//! # }
//! ```
//!
//! The protocols are in `dbqs-registers`. This crate gives them sockets, disks and a clock.

#[doc(hidden)]
pub mod administration;
mod folder;
mod profile;
mod register;
mod serve;
mod session;
mod wire;

pub use dbqs_registers::Error;
pub use register::Register;
#[doc(hidden)]
pub use serve::serve;
