//! The likelihood ratio of a term, which sees an effect of any shape, alone or with others.
//!
//! It is taken against the model without the term, and against shuffled copies, since under a wrong kernel noise too
//! can raise a likelihood.

use super::tested::Tested;
use super::{Evidence, FullModel, OVERSTATEMENT};
use crate::data::{Grouping, pick};
use crate::geometry::Points;
use crate::model::{Conditioning, Model, Objective, Summands, Term};
use crate::optimize::{Bridge, Fitted};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::t_statistic;

/// A marginal likelihood has already paid about this much for the size of an effect.
const PAID: f64 = 1.0;

/// A term of relevance r has about 2r independent stretches, and its range is the best of so many. Each factor of e in
/// their squared number costs this much log-likelihood.
const PRICE_OF_RANGE: f64 = 0.6;

/// A gain counts in full if the t statistic of the rows' gains is this share of the best candidate's z-score by chance.
/// A real gain of z² / 2 has a t statistic of z / 2 or more.
const STEADY: f64 = 0.75;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Ratio {
    /// The gain in log-likelihood, as a multiple of what is needed.
    pub margin: f64,
    /// Whether a refit of the model without the term could bring that down to one.
    pub is_close: bool,
    /// Whether the column varies about as slowly as a field, and so could stand in for one.
    pub varies_slowly: bool,
}

impl Evidence<'_> {
    /// Sets the full model against the `rest`, which lacks the `tested` term.
    pub(super) fn ratio(
        &self,
        full: &FullModel,
        tested: &Tested,
        rest: &Summands,
        is_optimum: bool,
    ) -> Ratio {
        let needed = self.needed_of_ratio(full, tested);
        let (together, count) = full.total;
        let share = self.share_apart_from_fields(full, tested);
        let margin = self.gain(&full.whole, std::slice::from_ref(rest), &tested.clusters.codes).min(together)
            / needed
            * share;
        let least = (margin * tested.own_share).min(together / (needed * count as f64));
        Ratio { margin, is_close: !is_optimum && least < OVERSTATEMENT, varies_slowly: share < 1.0 }
    }

    /// A column that varies as slowly as a field is another map of the places. A process in it can gain by standing in for
    /// what the field's kernel gets wrong, and no shuffled copy shows that. So a gain counts only as far as whitening
    /// leaves as much of the column as it would of noise. The score tests are valid for such a column, and still see it.
    fn share_apart_from_fields(&self, full: &FullModel, tested: &Tested) -> f64 {
        if !self.stage.has_fields() {
            return 1.0;
        }
        let order = shuffled(tested.values.len(), &mut self.stage.problem.random());
        let white = full.whitening.features(&[tested.values.clone(), pick(&tested.values, &order)]);
        (2.0 * white.col(0).squared_norm_l2() / white.col(1).squared_norm_l2()).min(1.0)
    }

    /// The margin against models in which the term is noise.
    pub(super) fn ratio_to_noise(&self, full: &FullModel, tested: &Tested) -> Result<f64> {
        let gain = match self.stage.grouping_of(&tested.values).filter(|_| full.model.terms.len() > 1) {
            Some(grouping) => {
                let [with, without] = self.beside_the_groups(full, tested.term, grouping)?;
                self.gain(&with, &[without], &tested.clusters.codes)
            }
            None => {
                let copies = self.shuffled_copies(full, tested.term, &tested.own)?;
                self.gain(&full.whole, &copies, &tested.clusters.codes)
            }
        };
        Ok(gain / self.needed_of_ratio(full, tested))
    }

    fn needed_of_ratio(&self, full: &FullModel, tested: &Tested) -> f64 {
        self.needed - PAID + PRICE_OF_RANGE * (4.0 * full.model.terms[tested.term].squared_relevance).ln_1p()
    }

    /// The gain in log-likelihood over the mean of some `others`. Under a wrong model a few rows or groups can carry
    /// any gain, so it counts only as far as the t statistic of the rows' gains comes near the best of the candidates'.
    fn gain(&self, whole: &Summands, others: &[Summands], clusterings: &[&[u32]]) -> f64 {
        let mut gains = vec![0.0; self.stage.len()];
        for other in others {
            for (row, (own, theirs)) in whole.log_scores.iter().zip(&other.log_scores).enumerate() {
                gains[row % self.stage.len()] += (own - theirs) / others.len() as f64;
            }
        }
        let by_groups = clusterings.iter().map(|groups| t_statistic(&gains, Some(groups))).reduce(f64::min);
        let t = by_groups.unwrap_or_else(|| t_statistic(&gains, None));
        gains.iter().sum::<f64>().min(self.needed * (t / (STEADY * self.stage.chance())).powi(2))
    }

    /// Any column of the groups tells them apart, and so lets each have a curve of its own. This gives the model with
    /// the `term` and the one without it, each fitted beside a factor of the groups themselves.
    fn beside_the_groups(&self, full: &FullModel, term: usize, grouping: &Grouping) -> Result<[Summands; 2]> {
        let (rest, points) = (self.without(full.model, &[term]), full.objective.points.without_column(term));
        let cells = self.stage.cells(&Objective { points: points.clone(), ..full.objective }, &rest);
        let factor = Term {
            squared_relevance: 0.1,
            ..Term::new(usize::MAX, Some(grouping.levels()), &[0.0], 1.0, false)
        };
        let codes = Points::from_fn(points.len(), 1, |row, _| {
            factor.coordinate(grouping.codes[row % grouping.codes.len()].into())
        });
        let fit = |start: &Model, points: Points| -> Result<(Model, Summands)> {
            let objective = Objective { points: points.beside(&codes), ..full.objective };
            let effort = self.stage.effort(12, start);
            let model = Fitted::on(
                &objective,
                Conditioning::Dense(cells.clone()),
                start,
                &Bridge::default(),
                effort,
            )?
            .model;
            objective.summands(&model, &cells).map(|summands| (model, summands))
        };
        let (mut model, without) =
            fit(&Model { terms: [rest.terms.clone(), vec![factor.clone()]].concat(), ..rest }, points)?;
        model.terms.insert(
            term,
            Term {
                squared_relevance: full.model.terms[term].squared_relevance.min(0.1),
                ..full.model.terms[term].clone()
            },
        );
        Ok([fit(&model, full.objective.points.clone())?.1, without])
    }

    /// The model with the term's `own` part shuffled, which spares what it shares with the other terms.
    fn shuffled_copies(&self, full: &FullModel, term: usize, own: &[f64]) -> Result<Vec<Summands>> {
        let mut random: Random = rand::SeedableRng::seed_from_u64(full.seed ^ term as u64);
        let copy = |_| {
            let (mut copy, order) = (full.objective.clone(), shuffled(own.len(), &mut random));
            let unit = if full.model.terms[term].levels.is_some() { 2.0 } else { 1.0 };
            for row in 0..copy.points.len() {
                copy.points.row_mut(row)[term] +=
                    unit * (own[order[row % own.len()] as usize] - own[row % own.len()]);
            }
            self.stage.summands(&copy, full.model)
        };
        (0..2).map(copy).collect()
    }
}
