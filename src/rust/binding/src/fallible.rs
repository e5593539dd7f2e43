//! The ways in which a call from R can fail, and the list in which its result or failure goes back.
//!
//! Failures are returned as data and raised by `unwrap()` in `R/engine.R`, because extendr would pass the text of an
//! error to R as a format string. The values of `error` below are the cases of that function.

use std::panic::{AssertUnwindSafe, catch_unwind};

use extendr_api::prelude::*;
use vgpr_core::Error;

/// Why a call gave no result.
pub enum Failure {
    /// The core reported an error.
    Core(Error),
    /// R began to jump out of the call, for an interrupt or an error, and the jump was held until the threads had
    /// stopped. R resumes it with this token.
    HeldJump(Robj),
    /// The backing file of a big matrix could not be read.
    Unreadable(String),
    /// Something failed that the user cannot mend, which R reports as an internal error.
    Other(String),
}

/// The result of any step of the binding.
pub type Fallible<T> = std::result::Result<T, Failure>;

impl From<extendr_api::Error> for Failure {
    fn from(error: extendr_api::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        Self::Other(message.to_string())
    }
}

/// Runs `work`, and returns `list(value = )`, or `list(error = )` with the failure's details. A panic becomes an
/// internal error. Numbers of rows and columns count from one.
pub fn reply(work: impl FnOnce() -> Fallible<Robj>) -> List {
    let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(message.unwrap_or("a panic").into())
    });
    match result {
        Ok(value) => list!(value = value),
        Err(Failure::HeldJump(token)) => list!(error = "left", token = token),
        Err(Failure::Core(Error::Interrupted)) => list!(error = "internal", message = "a thread stopped"),
        Err(Failure::Core(Error::NotFinite { row, column })) => {
            list!(error = "not_finite", row = row as i32 + 1, column = column as i32 + 1)
        }
        Err(Failure::Core(Error::TooLarge { column })) => {
            list!(error = "too_large", column = column as i32 + 1)
        }
        Err(Failure::Core(Error::NotPositiveDefinite)) => list!(error = "not_definite"),
        Err(Failure::Core(Error::TooDense)) => list!(error = "too_dense"),
        Err(Failure::Unreadable(message)) => list!(error = "unreadable", message = message),
        Err(Failure::Other(message)) => list!(error = "internal", message = message),
    }
}
