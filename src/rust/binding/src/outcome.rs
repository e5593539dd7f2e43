//! Results and failures, which go back to R as data.

use std::panic::{AssertUnwindSafe, catch_unwind};

use extendr_api::prelude::*;
use vgpr_core::Error;

pub enum Failure {
    Core(Error),
    /// R began to leave the call, as for an interrupt; the token lets it go on.
    Left(Robj),
    Unreadable(String),
    Other(String),
}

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

/// Turns the outcome of `work`, a panic included, into data for R.
pub fn reply(work: impl FnOnce() -> Fallible<Robj>) -> List {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(message.unwrap_or("a panic").into())
    });
    match outcome {
        Ok(value) => list!(value = value),
        Err(Failure::Left(token)) => list!(error = "left", token = token),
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
