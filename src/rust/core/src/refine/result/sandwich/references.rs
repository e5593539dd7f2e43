//! The errors of a baseline hazard's level and of its logarithm at some times, as a [`Sandwich`] keeps them.

use std::collections::BTreeMap;

use faer::Mat;

use super::excess::{Excess, Units};
use super::{References, Sandwich};
use crate::response::{Profile, RiskSets};
use crate::support::dense::times;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The most knots of a stratum that are references.
const MARKS: usize = 40;

/// What the references of a baseline are made from.
pub(super) struct OfTimes<'a> {
    sets: &'a RiskSets,
    profile: &'a Profile,
    excess: &'a Excess,
    /// For each row.
    strata: Vec<usize>,
    clusters: Option<&'a Units>,
    /// The variance of the intercept at the mean features. The members' posteriors give that to every row already, so it
    /// is taken from each reference's own.
    held: f64,
}

/// An estimate of one stratum's baseline, such as its logarithm at one time, with the coefficients held.
#[derive(Clone)]
struct Summary {
    /// How far it falls when each feature's coefficient rises.
    slopes: Vec<f64>,
    /// Its variance under the model.
    variance: f64,
}

impl<'a> OfTimes<'a> {
    pub fn new(
        sets: &'a RiskSets,
        profile: &'a Profile,
        excess: &'a Excess,
        clusters: Option<&'a Units>,
        is_whole: bool,
    ) -> Self {
        let held = if is_whole { 0.0 } else { sets.precisions().iter().sum::<f64>().recip() };
        Self {
            sets,
            profile,
            excess,
            strata: (0..sets.len()).map(|row| sets.stratum(row)).collect(),
            clusters,
            held,
        }
    }

    /// The references of some `summaries`. Each row has a part in the error of one of them, which is its `influence`.
    fn references(&self, mut summaries: Vec<Summary>, owners: &[usize], influences: &[f64]) -> References {
        let Excess { loadings, parts } = self.excess;
        let mut covariances = Mat::<f64>::zeros(summaries.len(), loadings.ncols());
        if let Some(units) = self.clusters {
            let mut sums = BTreeMap::new();
            (0..owners.len()).for_each(|row| {
                *sums.entry((owners[row], units.codes[row] as usize)).or_insert(0.0) +=
                    units.scales[row] * influences[row]
            });
            let mut robust = vec![0.0; summaries.len()];
            for ((owner, cluster), sum) in sums {
                robust[owner] += sum * sum;
                covariances
                    .row_mut(owner)
                    .iter_mut()
                    .zip(parts.row(cluster).iter())
                    .for_each(|(own, part)| *own += sum * part);
            }
            // A stratum's influences sum to zero, so one of few clusters would seem to have no error.
            summaries
                .iter_mut()
                .zip(robust)
                .for_each(|(own, robust)| own.variance = own.variance.max(robust));
        }
        // Completing the square moves the covariance with the coordinates into the centre.
        let centres: Vec<Vec<f64>> =
            summaries.iter().map(|own| times(loadings.transpose(), &own.slopes)).collect();
        let left = |(at, own): (usize, &Summary)| {
            (own.variance - covariances.row(at).squared_norm_l2() - self.held).max(0.0)
        };
        References {
            centres: Points::from_fn(summaries.len(), loadings.ncols(), |row, at| {
                centres[row][at] - covariances[(row, at)]
            }),
            variances: summaries.iter().enumerate().map(left).collect(),
        }
    }

    /// The level of the baseline in each of so many sets of rows, where each row has one of the `owners`.
    fn levels_of(&self, owners: &[usize], count: usize) -> References {
        let (precisions, features) = (self.sets.precisions(), &self.profile.features);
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

    pub fn levels(&self) -> References {
        self.levels_of(&self.strata, self.sets.hazard.grid.strata())
    }

    /// The centre and the variance of the level of all the rows.
    pub fn common_level(&self) -> (Vec<f64>, f64) {
        let References { centres, variances } = self.levels_of(&vec![0; self.strata.len()], 1);
        (centres.row(0).to_vec(), variances[0])
    }

    /// The error of a cumulative hazard changes fastest at the first and the last events, so the marks lie closest there.
    pub fn add_marks(&self, runtime: &Runtime, sandwich: &mut Sandwich) -> Result<()> {
        let grid = &self.sets.hazard.grid;
        let of_stratum = |stratum: usize| -> Vec<usize> {
            let all: Vec<usize> = grid.knots_of(stratum).filter(|&knot| grid.events[knot] > 0.0).collect();
            let along =
                |mark: usize| 0.5 - 0.5 * (std::f64::consts::PI * mark as f64 / (MARKS - 1) as f64).cos();
            let mut some: Vec<usize> = (0..MARKS)
                .filter_map(|mark| {
                    all.get((along(mark) * (all.len() as f64 - 1.0)).round() as usize).copied()
                })
                .collect();
            some.dedup();
            if all.len() <= MARKS { all } else { some }
        };
        let knots: Vec<Vec<usize>> = (0..grid.strata()).map(of_stratum).collect();
        // The strata share no piece, so one solve serves the same mark of all.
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
                ranks[marks[mark].1].centres.row(marks[mark].0)[at]
            }),
            variances: marks.iter().map(|&(stratum, rank)| ranks[rank].variances[stratum]).collect(),
        };
        sandwich.mark_strata = marks.iter().map(|mark| mark.0 as u32).collect();
        sandwich.mark_times = marks.iter().map(|&(stratum, rank)| grid.times[knots[stratum][rank]]).collect();
        Ok(())
    }
}
