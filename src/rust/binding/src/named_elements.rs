//! Reads the elements of R's named lists as Rust values. R passes settings, rows and models as such lists.
//!
//! R has checked the user's arguments before they come here, so a missing or mistyped element is an internal error.

use extendr_api::prelude::*;

use crate::fallible::Fallible;
use crate::r_api::{doubles, integers};

/// Typed access to the elements of a named list.
pub trait NamedElements {
    /// Returns the element with this `name`, or `NULL` if the list has none.
    fn element(&self, name: &str) -> Fallible<Robj>;

    /// Reads a vector of integers or doubles. A missing element gives an empty vector.
    fn numbers(&self, name: &str) -> Fallible<Vec<f64>> {
        let element = self.element(name)?;
        Ok(match integers(&element) {
            Some(values) => values.iter().map(|&value| f64::from(value)).collect(),
            None if element.is_null() => Vec::new(),
            None => doubles(&element).ok_or(name)?.to_vec(),
        })
    }

    /// Reads one number, or gives `None` if the element is missing or empty.
    fn optional(&self, name: &str) -> Fallible<Option<f64>> {
        Ok(self.numbers(name)?.first().copied())
    }

    /// Reads one number that must be there.
    fn number(&self, name: &str) -> Fallible<f64> {
        self.optional(name)?.ok_or(name.into())
    }

    /// Reads one non-negative whole number that must be there.
    fn count(&self, name: &str) -> Fallible<usize> {
        Ok(self.number(name)? as usize)
    }

    /// Reads indices that count from one, and returns them counted from zero.
    fn indices(&self, name: &str) -> Fallible<Vec<usize>> {
        Ok(self.numbers(name)?.iter().map(|&index| index as usize - 1).collect())
    }

    /// Reads indices as [`Self::indices`] does, in the type that the core uses for the numbers of rows.
    fn row_indices(&self, name: &str) -> Fallible<Vec<u32>> {
        Ok(self.indices(name)?.iter().map(|&index| index as u32).collect())
    }

    /// Reads `TRUE` or `FALSE`.
    fn flag(&self, name: &str) -> Fallible<bool> {
        Ok(self.element(name)?.try_into()?)
    }
}

impl NamedElements for List {
    fn element(&self, name: &str) -> Fallible<Robj> {
        let entry = self.iter().find(|&(key, _)| key == name);
        Ok(entry.map_or_else(|| ().into(), |(_, element)| element))
    }
}
