//! The likelihood-ratio test of a term of the search's model, which sees an effect of any shape, alone or with others.
//!
//! The full model is first compared with the *reduced* model, which lacks the term. But under a wrong kernel an
//! irrelevant column too can raise the likelihood. So a term that passes is also compared with *models of noise*, which
//! have a meaningless column in its place. A *margin* is a gain in log-likelihood as a multiple of the needed gain.

use super::full_model::{FullModel, ReducedModel};
use super::needed::EvidenceNeeded;
use super::tested::Tested;
use crate::data::{Grouping, pick};
use crate::geometry::Points;
use crate::model::{Conditioning, Model, Objective, Summands, Term};
use crate::optimize::{Bridge, Fitted};
use crate::select::default::clusters::coarsest_grouping;
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::t_statistic;

/// A marginal likelihood integrates over the size of an effect, which lowers its gain below that of a maximised
/// likelihood. The gain that a term needs is reduced by this allowance.
const PAID_FOR_SIZE: f64 = 1.0;

/// A term's range is the best of many, so the gain that it needs rises by this multiple of ln(1 + (2r)²), for its
/// relevance r. See [`RatioTest::needed_gain`].
const PRICE_OF_RANGE: f64 = 0.6;

/// A gain of the needed size counts in full only if the t statistic of the rows' gains reaches this share of the
/// largest z-score that irrelevant candidates reach by chance. A real gain of z² / 2 has a t statistic of z / 2 or
/// more.
const STEADY_SHARE: f64 = 0.75;

/// Switching a term off overstates its gain. A refit is assumed to lower the gain by at most this factor, unless other
/// columns can stand in for the term.
const OVERSTATEMENT: f64 = 3.0;

/// The gain over noise is averaged over this many shuffled copies of the term.
const SHUFFLED_COPIES: usize = 2;

/// Beside a factor of the groups, both that factor and the term start at no more than this squared relevance, and each
/// model takes at most this many steps.
const START_BESIDE_GROUPS: f64 = 0.1;
const STEPS_BESIDE_GROUPS: usize = 12;

/// The result of the comparison with the reduced model.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Ratio {
    pub margin: f64,
    /// Whether a refit of the reduced model could bring the margin down to one.
    pub is_close_call: bool,
    /// Whether the column varies about as slowly as a field (a `gp()` term), and so could stand in for one.
    pub varies_slowly: bool,
}

/// The likelihood-ratio test of one term.
pub(super) struct RatioTest<'a> {
    pub full: &'a FullModel<'a>,
    pub tested: &'a Tested<'a>,
    pub needed: EvidenceNeeded,
}

impl RatioTest<'_> {
    /// Compares the full model with the `reduced` one.
    pub fn against_reduced(&self, reduced: ReducedModel) -> Ratio {
        let FullModel { summands, joint_gain, doubted_count, .. } = self.full;
        let needed_gain = self.needed_gain();
        let share_apart = self.share_apart_from_fields();
        let gain = self.steady_gain(summands, std::slice::from_ref(reduced.summands)).min(*joint_gain);
        let margin = gain / needed_gain * share_apart;
        // In a refit the other terms could take over all but the column's own share. And a term can be sure of no more
        // than an equal part of what all the doubted terms gain together.
        let cautious_margin =
            (margin * self.tested.own_share).min(joint_gain / (needed_gain * *doubted_count as f64));
        Ratio {
            margin,
            is_close_call: !reduced.is_at_optimum && cautious_margin < OVERSTATEMENT,
            varies_slowly: share_apart < 1.0,
        }
    }

    /// Returns the margin over models of noise. These have shuffled copies of the term, or a factor of the groups if
    /// the term varies mostly between the groups of a random effect and is not the model's only term.
    pub fn margin_against_noise(&self) -> Result<f64> {
        let FullModel { stage, model, summands, .. } = self.full;
        let gain = match coarsest_grouping(&stage.working.observed, &self.tested.values) {
            Some(grouping) if model.terms.len() > 1 => self.gain_beside_groups(grouping)?,
            _ => self.steady_gain(summands, &self.shuffled_copies()?),
        };
        Ok(gain / self.needed_gain())
    }

    /// Returns the gain in log-likelihood that this term needs. A term of relevance r has about 2r independent
    /// stretches, and its range is the best of about that many. So its price grows with ln(1 + (2r)²).
    fn needed_gain(&self) -> f64 {
        let squared_stretches = 4.0 * self.full.model.terms[self.tested.term].squared_relevance;
        self.needed.gain - PAID_FOR_SIZE + PRICE_OF_RANGE * squared_stretches.ln_1p()
    }

    /// Returns the share of the term's gain that counts beside fields; one without fields.
    ///
    /// A column that varies as slowly as a field is close to a smooth function of the field's coordinates. A process in
    /// it can gain by standing in for what the field's kernel gets wrong, and no shuffled copy shows that. So a gain
    /// counts in full only if whitening leaves at least half as much of the column as of a shuffled copy. The score
    /// tests are valid for such a column, and still see it.
    fn share_apart_from_fields(&self) -> f64 {
        let FullModel { stage, whitening, .. } = self.full;
        if !stage.has_fields() {
            return 1.0;
        }
        let values = &self.tested.values;
        let order = shuffled(values.len(), &mut stage.problem.random());
        let whitened = whitening.features(&[values.clone(), pick(values, &order)]);
        (2.0 * whitened.col(0).squared_norm_l2() / whitened.col(1).squared_norm_l2()).min(1.0)
    }

    /// Returns the gain in log-likelihood of the model `with_term` over the mean of some `others`.
    ///
    /// Under a wrong model a few rows or clusters can carry any gain. So the gain is capped by a multiple of the
    /// squared t statistic of the rows' gains, under the clustering in which that statistic is least.
    fn steady_gain(&self, with_term: &Summands, others: &[Summands]) -> f64 {
        let stage = self.full.stage;
        // A row's gains in all its latent functions are added up.
        let mut gains = vec![0.0; stage.len()];
        for other in others {
            for (row, (own, theirs)) in with_term.log_scores.iter().zip(&other.log_scores).enumerate() {
                gains[row % stage.len()] += (own - theirs) / others.len() as f64;
            }
        }
        let by_clusters = self.tested.clusters.codes.iter().map(|codes| t_statistic(&gains, Some(codes)));
        let t = by_clusters.reduce(f64::min).unwrap_or_else(|| t_statistic(&gains, None));
        let cap = self.needed.gain * (t / (STEADY_SHARE * stage.chance_z())).powi(2);
        gains.iter().sum::<f64>().min(cap)
    }

    /// Returns the term's gain when the models with and without it are both fitted beside a factor of the groups.
    ///
    /// Any column that varies between groups tells them apart, and so lets each group have a curve of its own in the
    /// other terms. The factor does the same, so the term gains only by what its values themselves say.
    fn gain_beside_groups(&self, grouping: &Grouping) -> Result<f64> {
        let full = self.full;
        let stage = full.stage;
        let term = self.tested.term;
        let reduced = stage.without_terms(full.model, &[term]);
        let reduced_points = full.objective.points.without_column(term);
        let cells = stage.cells(&Objective { points: reduced_points.clone(), ..full.objective }, &reduced);
        // The factor is no column of the covariates, so its coordinates are supplied here.
        let factor = Term {
            squared_relevance: START_BESIDE_GROUPS,
            ..Term::new(usize::MAX, Some(grouping.levels()), &[0.0], 1.0, false)
        };
        let factor_points = Points::from_fn(reduced_points.len(), 1, |row, _| {
            factor.coordinate(grouping.codes[row % grouping.codes.len()].into())
        });
        let fit_with_factor = |start: &Model, points: Points| -> Result<(Model, Summands)> {
            let objective = Objective { points: points.beside(&factor_points), ..full.objective };
            let effort = stage.effort(STEPS_BESIDE_GROUPS, start);
            let conditioning = Conditioning::Dense(cells.clone());
            let model = Fitted::on(&objective, conditioning, start, &Bridge::default(), effort)?.model;
            let summands = objective.summands(&model, &cells)?;
            Ok((model, summands))
        };

        let start = Model { terms: [reduced.terms.clone(), vec![factor.clone()]].concat(), ..reduced };
        let (mut model, without_term) = fit_with_factor(&start, reduced_points)?;
        let mut returning = full.model.terms[term].clone();
        returning.squared_relevance = returning.squared_relevance.min(START_BESIDE_GROUPS);
        model.terms.insert(term, returning);
        let (_, with_term) = fit_with_factor(&model, full.objective.points.clone())?;
        Ok(self.steady_gain(&with_term, &[without_term]))
    }

    /// Evaluates the full model with the term's own part shuffled among the rows, once for each copy. What the term
    /// shares with the other terms stays in place.
    fn shuffled_copies(&self) -> Result<Vec<Summands>> {
        let FullModel { stage, model, objective, seed, .. } = self.full;
        let term = self.tested.term;
        let own_part = &self.tested.own_part;
        let mut random: Random = rand::SeedableRng::seed_from_u64(seed ^ term as u64);
        // A factor's own part is its codes, and its coordinate is twice those.
        let to_coordinate = if model.terms[term].levels.is_some() { 2.0 } else { 1.0 };
        let shuffled_copy = |_| {
            let order = shuffled(own_part.len(), &mut random);
            let mut copy = objective.clone();
            for point in 0..copy.points.len() {
                // Every latent function has the same rows, and so gets the same shuffle.
                let row = point % own_part.len();
                copy.points.row_mut(point)[term] +=
                    to_coordinate * (own_part[order[row] as usize] - own_part[row]);
            }
            stage.summands_with(&copy, model)
        };
        (0..SHUFFLED_COPIES).map(shuffled_copy).collect()
    }
}
