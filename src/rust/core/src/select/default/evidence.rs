//! The backward step: which of a model's covariates the data support.
//!
//! A covariate stays on any of three grounds.
//!
//! - The residuals of the model without it plainly depend on it. This needs no neighbours close in
//!   all covariates at once, so it holds where the signal is faint or many covariates matter.
//! - Straight lines fit as well as the process does, and its own line gains more than chance would.
//! - It raises the likelihood by more than chance would among so many candidates, *and* does better
//!   than a shuffled copy of itself. Where the kernel is wrong, noise too can raise the likelihood,
//!   by changing the kernel's shape; but then its copy does just as well.

use super::bins::{Binning, dependence, tamed};
use super::lines::gains_as_lines;
use super::subsample::Subsample;
use crate::geometry::Points;
use crate::likelihood::Kernel;
use crate::model::Conditioning;
use crate::model::Model;
use crate::model::{Objective, Summands};
use crate::optimize::Fitted;
use crate::response::in_own_family;
use crate::support::dense::Matrix;
use crate::support::random::Random;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::{center, dot, t_statistic};

/// Shuffled copies averaged before a close comparison is called.
const COPIES: usize = 3;

/// A further copy is drawn while the t statistic lies between these multiples of what is needed.
const CLOSE_CALL: (f64, f64) = (0.3, 1.6);

/// Switching a term off overstates its gain, so one under the price needs no refit. One on which the residuals
/// depend more than by chance may yet prove plain, and gets its refit down to this share of the price.
const HOPELESS_SHARE: f64 = 0.4;

/// A term has a say in the neighbours if it makes this share of the others' squared distance.
const CHOOSING_SHARE: f64 = 0.1;

/// In units of chance: what the t statistics of a term's gain and of its lead over its copies must add
/// up to, which guards against a gain that rests on a few rows; and the least that the lead must be.
const COMBINED_T: f64 = 1.6;
const LEAST_T: f64 = 0.75;

/// A dependence this far above chance is plain. The margin pays for the several shapes that bins try.
const PLAIN_MARGIN: f64 = 1.6;

/// The share of the variance that a dropped term of short range is taken to leave as noise. Without
/// it the refit would start from a nugget that is far too small.
const LOST_VARIANCE: f64 = 0.3;

/// What a line must gain beyond the price, since no copy checks it.
const LINE_MARGIN: f64 = 1.5;

enum Verdict {
    Supported,
    Unsupported,
    /// At most this gain in log-likelihood; a refit must decide.
    Open(f64),
}

/// The backward step on a subsample.
pub(super) struct Evidence<'a>(pub &'a Subsample<'a>);

impl Evidence<'_> {
    pub fn price(&self) -> f64 {
        self.0.problem.price(self.0.sample.len())
    }

    /// Drops those of the `doubted` columns that the data do not support, the weakest first.
    pub fn backward(
        &self,
        mut fitted: Fitted,
        mut doubted: Vec<usize>,
        random: &mut Random,
    ) -> Result<Fitted> {
        loop {
            doubted
                .retain(|&column| fitted.model.terms.iter().any(|term| term.column == column && !term.kept));
            if doubted.is_empty() {
                return Ok(fitted);
            }
            let objective = self.0.objective(&fitted.model);
            let whole = summands(&objective, &fitted.model, &fitted.conditioning)?;
            let as_lines = gains_as_lines(&objective, &fitted.model, whole.loglik());
            let trial = TermTests { as_lines, subsample: self.0, objective, fitted: &fitted, whole };
            let (mut open, mut dropped) = (Vec::new(), Vec::new());
            let terms = &fitted.model.terms;
            let indices: Vec<usize> =
                (0..terms.len()).filter(|&at| doubted.contains(&terms[at].column)).collect();
            let verdicts =
                self.0.problem.runtime.map_chunks(indices.len(), 1, |at| trial.glance(indices[at.start]))?;
            for (index, verdict) in indices.into_iter().zip(verdicts) {
                match verdict? {
                    Verdict::Supported => {}
                    Verdict::Unsupported => dropped.push(index),
                    Verdict::Open(gain) => open.push((gain, index)),
                }
            }
            open.sort_by(|a, b| b.0.total_cmp(&a.0));
            let mut reduced = None;
            if !dropped.is_empty() {
                reduced =
                    Some(self.0.fit(&self.without(&fitted.model, &dropped), Some(&fitted.conditioning))?);
            }
            while reduced.is_none() {
                let Some((_, index)) = open.pop() else { break };
                let without =
                    self.0.tune(&self.without(&fitted.model, &[index]), &fitted.conditioning, random)?;
                reduced = (!trial.examine(index, &without, random)?).then_some(without);
            }
            let Some(reduced) = reduced else { return Ok(fitted) };
            doubted = open.iter().map(|&(_, index)| fitted.model.terms[index].column).collect();
            fitted = self.0.pruned(reduced)?;
        }
    }

    /// A start for the model without some terms. What they explained between near rows is now noise.
    fn without(&self, model: &Model, dropped: &[usize]) -> Model {
        let others = model.terms.iter().enumerate().filter(|(index, _)| !dropped.contains(index));
        let terms: Vec<_> = others.map(|(_, term)| term.clone()).collect();
        if terms.is_empty() {
            return self.0.problem.model(terms);
        }
        let q = dropped.iter().map(|&index| model.terms[index].squared_relevance).sum::<f64>().sqrt()
            / model.kernel.half_distance();
        let lost = LOST_VARIANCE * if model.kernel == Kernel::Exponential { q } else { q * q }.min(1.0);
        let nugget = if self.0.problem.settings.fixes_nugget() { model.nugget } else { model.nugget + lost };
        Model { terms, nugget, ..model.clone() }
    }
}

/// The tests of one fitted model's terms.
struct TermTests<'a> {
    subsample: &'a Subsample<'a>,
    objective: Objective<'a>,
    fitted: &'a Fitted,
    whole: Summands,
    as_lines: Option<Vec<f64>>,
}

impl TermTests<'_> {
    /// What can be said from switching a term off and refitting nothing.
    fn glance(&self, index: usize) -> Result<Verdict> {
        if self
            .as_lines
            .as_ref()
            .is_some_and(|gains| gains[index] > Evidence(self.subsample).price() + LINE_MARGIN)
        {
            return Ok(Verdict::Supported);
        }
        let mut model = self.fitted.model.clone();
        model.terms[index].squared_relevance = 0.0;
        let rest = summands(&self.objective, &model, &self.fitted.conditioning)?;
        let gain = self.whole.loglik() - rest.loglik();
        // The effect of a term that chose the neighbours lives on in them.
        let others: f64 = model.terms.iter().map(|term| term.squared_relevance).sum();
        let chose_neighbors = !self.fitted.is_dense()
            && others > 0.0
            && self.fitted.model.terms[index].squared_relevance > CHOOSING_SHARE * others;
        let dependence = self.excess_dependence(index, &rest);
        let needed = if dependence > 0.0 { HOPELESS_SHARE } else { 1.0 } * Evidence(self.subsample).price();
        Ok(if gain < needed && !chose_neighbors {
            Verdict::Unsupported
        } else if dependence > PLAIN_MARGIN {
            Verdict::Supported
        } else {
            Verdict::Open(gain)
        })
    }

    /// Whether a term is supported, judged against the model refitted `without` it.
    fn examine(&self, index: usize, without: &Fitted, random: &mut Random) -> Result<bool> {
        let (subsample, Fitted { model, conditioning, .. }) = (self.subsample, self.fitted);
        let Fitted { model: reduced, conditioning: own, .. } = without;
        let objective = subsample.objective(reduced);
        let rest = summands(&objective, reduced, own)?;
        if self.excess_dependence(index, &rest) > PLAIN_MARGIN {
            return Ok(true);
        }
        // Each model's neighbours favour it, and a change of neighbours is noise, so the two are
        // compared on the neighbours of each in turn.
        let mut gains = difference(&self.whole, &summands(&objective, reduced, conditioning)?);
        if !reduced.terms.is_empty() {
            let others = difference(&summands(&self.objective, model, own)?, &rest);
            gains.iter_mut().zip(others).for_each(|(gain, other)| *gain = 0.5 * (*gain + other));
        }
        let t_of = |gains: &[f64]| t_statistic(gains, subsample.sample.groups.as_deref());
        // In much noise the choice of neighbours is most of a model, so a clear lead on each one's own counts too.
        let on_own = difference(&self.whole, &rest);
        if t_of(&on_own) > t_of(&gains).max(subsample.chance()) {
            gains = on_own;
        }
        let t = t_of(&gains);
        // Under the model a gain is about 2t². One that is much more rests on a few groups, which
        // will not do, or on a few rows, and then the copies must be beaten by more.
        let is_shared = subsample.sample.groups.is_none() || 2.0 * t * t > Evidence(subsample).price();
        let needed = (COMBINED_T * subsample.chance() - t).max(LEAST_T * subsample.chance());
        Ok(gains.iter().sum::<f64>() > Evidence(subsample).price()
            && is_shared
            && self.beats_copies(index, needed, random)?)
    }

    /// The z-score of how the residuals without a term depend on what is its own, less what chance reaches.
    fn excess_dependence(&self, index: usize, rest: &Summands) -> f64 {
        let sample = &self.subsample.sample;
        if sample.groups.is_some() {
            // The test takes the rows as independent.
            return f64::NEG_INFINITY;
        }
        let term = &self.fitted.model.terms[index];
        let values = if term.levels.is_some() {
            self.subsample.problem.covariates.values(term.column, &sample.rows)
        } else {
            self.own_part(index)
        };
        let responses: Vec<[f64; 2]> = tamed(&rest.innovations).iter().map(|&e| [e, e * e]).collect();
        let tally = Binning::new(&values, term.levels.is_some()).tally(&values, &responses);
        // Each bin's own sum of squares is its variance, so that uneven noise is not taken for signal.
        dependence(&tally.sums[0], &tally.sums[1]).z - self.subsample.chance()
    }

    /// Whether a term predicts better than copies in which its own part is shuffled, by a t
    /// statistic of more than `needed`.
    fn beats_copies(&self, index: usize, needed: f64, random: &mut Random) -> Result<bool> {
        let (subsample, model) = (self.subsample, &self.fitted.model);
        let own = self.own_part(index);
        let mut advantages = vec![0.0; own.len()];
        let mut t = 0.0;
        for _ in 0..COPIES {
            let mut copy = self.objective.clone();
            for (row, from) in shuffled(own.len(), random).into_iter().enumerate() {
                copy.points.row_mut(row)[index] += own[from as usize] - own[row];
            }
            let of_copy = summands(
                &copy,
                model,
                &subsample.conditioning_like(&self.fitted.conditioning, &copy, model)?,
            )?;
            advantages.iter_mut().zip(difference(&self.whole, &of_copy)).for_each(|(sum, term)| *sum += term);
            t = t_statistic(&advantages, subsample.sample.groups.as_deref());
            if !(CLOSE_CALL.0 * needed..CLOSE_CALL.1 * needed).contains(&t) {
                break;
            }
        }
        Ok(t > needed)
    }

    /// A term's residuals from a linear regression on the other numeric terms; all of a factor.
    fn own_part(&self, index: usize) -> Vec<f64> {
        let (terms, points) = (&self.fitted.model.terms, &self.objective.points);
        if terms[index].levels.is_some() {
            return (0..points.len()).map(|row| points.row(row)[index]).collect();
        }
        let others = (0..terms.len()).filter(|&other| other != index && terms[other].levels.is_none());
        let others: Vec<Vec<f64>> = others.map(|other| centered(points, other)).collect();
        let mut own = centered(points, index);
        let total = dot(&own, &own);
        let gram = Matrix::from_fn(others.len(), |a, b| dot(&others[a], &others[b]));
        let slopes = gram.solve(&others.iter().map(|other| dot(other, &own)).collect::<Vec<f64>>());
        for (other, slope) in others.iter().zip(slopes) {
            own.iter_mut().zip(other).for_each(|(value, other)| *value -= slope * other);
        }
        if dot(&own, &own) < 1e-12 * total {
            // Rounding error, which the bins would blow up into a pattern.
            own.fill(0.0);
        }
        own
    }
}

fn centered(points: &Points, axis: usize) -> Vec<f64> {
    let mut values: Vec<f64> = (0..points.len()).map(|row| points.row(row)[axis]).collect();
    center(&mut values);
    values
}

fn difference(first: &Summands, second: &Summands) -> Vec<f64> {
    first.log_scores.iter().zip(&second.log_scores).map(|(a, b)| a - b).collect()
}

/// Row by row, by the likelihood of the response's own family.
fn summands(objective: &Objective, model: &Model, conditioning: &Conditioning) -> Result<Summands> {
    Ok(in_own_family(objective.sample, objective.summands(model, conditioning)?))
}
