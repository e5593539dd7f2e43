//! Reads R's named lists.

use extendr_api::prelude::*;

use crate::outcome::Fallible;
use crate::r_api::{doubles, integers};

/// Typed access to the elements of a named list; a missing one is `NULL`.
pub trait NamedElements {
    fn field(&self, name: &str) -> Fallible<Robj>;

    fn numbers(&self, name: &str) -> Fallible<Vec<f64>> {
        let field = self.field(name)?;
        Ok(match integers(&field) {
            Some(values) => values.iter().map(|&value| f64::from(value)).collect(),
            None if field.is_null() => Vec::new(),
            None => doubles(&field).ok_or(name)?.to_vec(),
        })
    }

    fn optional(&self, name: &str) -> Fallible<Option<f64>> {
        Ok(self.numbers(name)?.first().copied())
    }

    fn number(&self, name: &str) -> Fallible<f64> {
        self.optional(name)?.ok_or(name.into())
    }

    fn count(&self, name: &str) -> Fallible<usize> {
        Ok(self.number(name)? as usize)
    }

    fn indices(&self, name: &str) -> Fallible<Vec<usize>> {
        Ok(self.numbers(name)?.iter().map(|&index| index as usize - 1).collect())
    }

    fn flag(&self, name: &str) -> Fallible<bool> {
        Ok(self.field(name)?.try_into()?)
    }
}

impl NamedElements for List {
    fn field(&self, name: &str) -> Fallible<Robj> {
        Ok(self.iter().find(|entry| entry.0 == name).map_or_else(|| ().into(), |entry| entry.1))
    }
}
