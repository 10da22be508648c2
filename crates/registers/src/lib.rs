//! One small replicated variable that tolerates liars, and needs no membership service.
//!
//! [`Register`] reads and writes one that `dbqs register init` has made, whatever its protocol.
//!
//! ```no_run
//! # async fn example() -> Result<(), dbqs_registers::Error> {
//! let register = dbqs_registers::Register::open("register/client.toml").await?;
//! register.write("v2").await?;
//! assert_eq!(register.read().await?.unwrap(), "v2");
//! # Ok(())
//! # }
//! ```
//!
//! The hidden modules are internal to dbqs. `views`, `thresholds` and `churn` are the three families,
//! each a server and a client without I/O, as `role` defines them. `shell` drives them for real.

#[doc(hidden)]
pub mod churn;
#[doc(hidden)]
pub mod design;
#[doc(hidden)]
pub mod entry;
mod error;
mod poll;
#[doc(hidden)]
pub mod role;
#[doc(hidden)]
pub mod shell;
#[doc(hidden)]
pub mod thresholds;
#[doc(hidden)]
pub mod views;

pub use error::Error;
pub use shell::register::Register;
