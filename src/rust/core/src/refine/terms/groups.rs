//! Random effects: what the rows of a group have in common.

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::data::Grouping;
use crate::likelihood::{Covariance, Runs, Sensitivity};
use crate::support::real::Real;

pub(crate) struct Groups<'a>(pub &'a ProcessParameters);

impl Groups<'_> {
    pub fn describe(&self, features: &Features, covariance: &mut Covariance) {
        covariance.groups = features.groupings.iter().map(|grouping| grouping.design.dim()).collect();
    }

    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        Runs::of_groups(&features.groupings, &self.0[Name::GroupFactors], rows)
    }

    pub fn add_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        sensitivity: &Sensitivity<T>,
        gradient: &mut ProcessParameters,
    ) {
        let mut first = 0;
        for grouping in &features.groupings {
            let (size, factor) = (grouping.design.dim(), &self.0[Name::GroupFactors][first..]);
            for group in &grouping.members(rows) {
                for &a in group {
                    let design = grouping.design.row(rows[a] as usize);
                    for column in 0..size {
                        let pull = |&b: &usize| {
                            (1.0 + f64::from(a == b))
                                * sensitivity.at(a, b)
                                * grouping.loading(factor, rows[b], column)
                        };
                        let slope: f64 = group.iter().map(pull).sum();
                        for entry in column..size {
                            gradient[Name::GroupFactors][first + Grouping::place(entry, column)] +=
                                slope * design[entry];
                        }
                    }
                }
            }
            first += Grouping::place(size, 0);
        }
    }
}
