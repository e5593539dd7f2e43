//! The errors of a baseline hazard, in the form in which a [`Sandwich`] keeps them.
//!
//! A *reference* is a summary of the baseline: a stratum's overall level, or its log cumulative hazard at one time, a
//! *mark*. The estimate of a reference errs for two reasons. It falls when the estimate of a feature's coefficient
//! rises, and it has an error of its own even if the coefficients are known. The sandwich writes the coefficients'
//! error as Tz, with the loadings T and standard normal *coordinates* z. A reference's error is then −cᵀz plus an
//! independent error of variance v. This file computes the centre c and the variance v.

use std::collections::BTreeMap;

use faer::Mat;

use super::excess::{Excess, Units};
use super::{References, Sandwich};
use crate::response::{Profile, RiskSets};
use crate::support::dense::times;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A stratum has at most this many marks. Errors at the times between them are interpolated.
const MARKS: usize = 40;

/// What the references of a baseline are made from.
pub(super) struct BaselineReferences<'a> {
    sets: &'a RiskSets,
    profile: &'a Profile,
    excess: &'a Excess,
    /// The stratum of each row.
    strata: Vec<usize>,
    /// The independent units, if the errors are to be robust.
    clusters: Option<&'a Units>,
    /// The variance of the intercept at the mean features. The posteriors of the stack's members already give this to
    /// every row, so it is subtracted from each reference's own variance.
    intercept_variance: f64,
}

/// The estimate of one reference, with the coefficients held fixed.
#[derive(Clone)]
struct Summary {
    /// How far the estimate falls when each feature's coefficient rises by one.
    slopes: Vec<f64>,
    /// Its variance under the model.
    variance: f64,
}

impl<'a> BaselineReferences<'a> {
    /// With `is_whole`, the sandwich replaces the members' variance, so none of that is subtracted.
    pub fn new(
        sets: &'a RiskSets,
        profile: &'a Profile,
        excess: &'a Excess,
        clusters: Option<&'a Units>,
        is_whole: bool,
    ) -> Self {
        let intercept_variance = if is_whole { 0.0 } else { sets.precisions().iter().sum::<f64>().recip() };
        Self {
            sets,
            profile,
            excess,
            strata: (0..sets.len()).map(|row| sets.stratum(row)).collect(),
            clusters,
            intercept_variance,
        }
    }

    /// The centres and variances of some `summaries`. A robust variance also needs each row's part in their errors: row
    /// i adds `influences[i]` to the error of the summary `owners[i]`.
    fn references(&self, mut summaries: Vec<Summary>, owners: &[usize], influences: &[f64]) -> References {
        let Excess { loadings, parts } = self.excess;
        let mut covariances = Mat::<f64>::zeros(summaries.len(), loadings.ncols());
        if let Some(units) = self.clusters {
            let mut sums = BTreeMap::new();
            for (row, &owner) in owners.iter().enumerate() {
                let cluster = units.codes[row] as usize;
                *sums.entry((owner, cluster)).or_insert(0.0) += units.scales[row] * influences[row];
            }
            let mut robust = vec![0.0; summaries.len()];
            for ((owner, cluster), sum) in sums {
                robust[owner] += sum * sum;
                covariances
                    .row_mut(owner)
                    .iter_mut()
                    .zip(parts.row(cluster).iter())
                    .for_each(|(own, part)| *own += sum * part);
            }
            // A stratum's influences sum to zero, so a stratum with few clusters would seem to have next to no error.
            // The model's variance is therefore a floor.
            summaries
                .iter_mut()
                .zip(robust)
                .for_each(|(own, robust)| own.variance = own.variance.max(robust));
        }
        // A summary's own error may have a covariance g with the coordinates. Completing the square subtracts g from
        // the centre, and ‖g‖² from the variance.
        let centres: Vec<Vec<f64>> =
            summaries.iter().map(|own| times(loadings.transpose(), &own.slopes)).collect();
        let left = |(at, own): (usize, &Summary)| {
            (own.variance - covariances.row(at).squared_norm_l2() - self.intercept_variance).max(0.0)
        };
        References {
            centres: Points::from_fn(summaries.len(), loadings.ncols(), |row, at| {
                centres[row][at] - covariances[(row, at)]
            }),
            variances: summaries.iter().enumerate().map(left).collect(),
        }
    }

    /// The references of the baseline's level in each of `count` sets of rows, where `owners` gives each row's set. A
    /// level's variance is one over the total precision of its rows, and its slopes are their weighted mean features.
    fn levels_of(&self, owners: &[usize], count: usize) -> References {
        let precisions = self.sets.precisions();
        let features = &self.profile.features;
        let mut totals = vec![0.0; count];
        owners.iter().zip(&precisions).for_each(|(&owner, precision)| totals[owner] += precision);
        // A stratum without events has no hazard, and so no level to doubt.
        let variance = |owner: usize| if totals[owner] > 0.0 { totals[owner].recip() } else { 0.0 };
        let mut summaries: Vec<Summary> = (0..count)
            .map(|owner| Summary { slopes: vec![0.0; features.len()], variance: variance(owner) })
            .collect();
        for (row, &owner) in owners.iter().enumerate() {
            summaries[owner]
                .slopes
                .iter_mut()
                .zip(features)
                .for_each(|(mean, own)| *mean += own[row] * precisions[row] * variance(owner));
        }
        let influences: Vec<f64> =
            self.sets.scores().iter().zip(owners).map(|(score, &owner)| score * variance(owner)).collect();
        self.references(summaries, owners, &influences)
    }

    /// The reference of each stratum's level.
    pub fn levels(&self) -> References {
        self.levels_of(&self.strata, self.sets.hazard.grid.strata())
    }

    /// The centre and the variance of the level of all the rows.
    pub fn common_level(&self) -> (Vec<f64>, f64) {
        let References { centres, variances } = self.levels_of(&vec![0; self.strata.len()], 1);
        (centres.row(0).to_vec(), variances[0])
    }

    /// The knots of a `stratum` that become its marks: all those with events, or about [`MARKS`] of them. The error of
    /// a cumulative hazard changes fastest at the first and the last events, so cosine spacing puts the marks closest
    /// there.
    fn marked_knots(&self, stratum: usize) -> Vec<usize> {
        let grid = &self.sets.hazard.grid;
        let all: Vec<usize> = grid.knots_of(stratum).filter(|&knot| grid.events[knot] > 0.0).collect();
        if all.len() <= MARKS {
            return all;
        }
        let along = |mark: usize| 0.5 - 0.5 * (std::f64::consts::PI * mark as f64 / (MARKS - 1) as f64).cos();
        let knot_of =
            |mark: usize| all.get((along(mark) * (all.len() as f64 - 1.0)).round() as usize).copied();
        let mut some: Vec<usize> = (0..MARKS).filter_map(knot_of).collect();
        some.dedup();
        some
    }

    /// Gives the `sandwich` its marks, with their references, strata and times.
    pub fn add_marks(&self, runtime: &Runtime, sandwich: &mut Sandwich) -> Result<()> {
        let grid = &self.sets.hazard.grid;
        let knots: Vec<Vec<usize>> = (0..grid.strata()).map(|stratum| self.marked_knots(stratum)).collect();
        // A mark's *rank* is its place among the marks of its stratum. The strata share no piece of the baseline, so
        // one solve serves the marks of one rank in all of them. By the delta method, a mark's variance is wᵀI⁻¹w,
        // where w holds its slopes in the baseline's parameters and I is their information.
        let of_rank = |rank: usize| {
            let weights =
                self.sets.slopes_of_cumulative(|stratum| knots[stratum].get(rank).copied().unwrap_or(0));
            let direction = self.sets.divide(&weights);
            let summary = |stratum: usize| {
                let over = |values: &Vec<f64>| {
                    dot(&weights[grid.knots_of(stratum)], &values[grid.knots_of(stratum)])
                };
                Summary { slopes: self.profile.means.iter().map(over).collect(), variance: over(&direction) }
            };
            let influences =
                if self.clusters.is_some() { self.sets.scores_along(&direction) } else { Vec::new() };
            self.references((0..grid.strata()).map(summary).collect(), &self.strata, &influences)
        };
        let ranks =
            runtime.map_chunks(knots.iter().map(Vec::len).max().unwrap_or(0), 1, |at| of_rank(at.start))?;
        let marks: Vec<(usize, usize)> = knots
            .iter()
            .enumerate()
            .flat_map(|(stratum, own)| (0..own.len()).map(move |rank| (stratum, rank)))
            .collect();
        sandwich.marks = References {
            centres: Points::from_fn(marks.len(), self.excess.loadings.ncols(), |mark, at| {
                let (stratum, rank) = marks[mark];
                ranks[rank].centres.row(stratum)[at]
            }),
            variances: marks.iter().map(|&(stratum, rank)| ranks[rank].variances[stratum]).collect(),
        };
        sandwich.mark_strata = marks.iter().map(|&(stratum, _)| stratum as u32).collect();
        sandwich.mark_times = marks.iter().map(|&(stratum, rank)| grid.times[knots[stratum][rank]]).collect();
        Ok(())
    }
}
