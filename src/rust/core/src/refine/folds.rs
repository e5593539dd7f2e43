//! How far each fit's left-out predictions owe to its parameters, and to the selection, having seen the rows.
//!
//! Each fold is kept from the parameters and, where luck could matter, from the selection. Its rows are then predicted
//! from all the others, as a new row would be.

use super::ascent::Steps;
use super::columns::others;
use super::designs::Kind;
use super::features::Features;
use super::observation::State;
use super::pool::Layout;
use super::stack::Forecast;
use super::trial::{Setting, Start, Trial};
use crate::data::{Estimate, pick};
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Model, Problem};
use crate::select::select;
use crate::support::runtime::Result;

const FEWEST_FOLDS: usize = 4;
/// Few rows take many, since each row then matters to the selection.
const MOST_FOLDS: usize = 10;

pub(super) struct Folds<'a> {
    pub setting: Setting<'a>,
    pub start: &'a Start,
    pub reselects: bool,
    pub steps: usize,
}

impl Folds<'_> {
    /// For each fit, what to add to its left-out means, and the factors on its variances.
    pub fn corrections(&self, trials: &[(Kind, Trial)]) -> Result<Vec<Forecast>> {
        let Setting { problem, pool, .. } = self.setting;
        let folds = if self.reselects {
            (4 * BLOCK_ROWS / pool.len()).clamp(FEWEST_FOLDS, MOST_FOLDS)
        } else {
            FEWEST_FOLDS
        };
        // A group stays whole, and a record of several rows stays in.
        let mut unit = 0;
        let fold_of = |row: usize| {
            unit += usize::from(
                row > 0
                    && pool
                        .sample
                        .groups
                        .as_ref()
                        .filter(|_| problem.settings.predicts_new_groups)
                        .is_none_or(|groups| groups[row] != groups[row - 1]),
            );
            (pool.evidence.count(row) <= 1.0).then_some(unit % folds)
        };
        let labels: Vec<Option<usize>> = (0..pool.len()).map(fold_of).collect();
        let found = problem.runtime.map_chunks(folds + 1, 1, |at| {
            let train: Vec<u32> =
                (0..).zip(&labels).filter(|entry| *entry.1 != Some(at.start)).map(|entry| entry.0).collect();
            if at.start < folds && self.reselects {
                self.reselected(trials, &train)
            } else {
                self.continued(trials, &train)
            }
        })?;
        let mut found = found.into_iter().collect::<Result<Vec<_>>>()?;
        let mut corrections = found.pop().expect("the last has all the rows");
        for (fit, correction) in corrections.iter_mut().enumerate() {
            let whole = correction.clone();
            for (row, label) in labels.iter().enumerate() {
                let own = label.map_or(&whole, |fold| &found[fold][fit]);
                let ratio = |own: f64, whole: f64| if whole > 0.0 { own / whole } else { 1.0 };
                for ((beliefs, own), whole) in
                    correction.beliefs.iter_mut().zip(&own.beliefs).zip(&whole.beliefs)
                {
                    beliefs[row] = Estimate {
                        value: own[row].value - whole[row].value,
                        variance: ratio(own[row].variance, whole[row].variance),
                    };
                }
                correction.noise[row] = ratio(own.noise[row], whole.noise[row]);
            }
        }
        Ok(corrections)
    }

    /// Each fit goes on from where it is, and forgets the rows that it no longer sees.
    fn continued(&self, trials: &[(Kind, Trial)], train: &[u32]) -> Result<Vec<Forecast>> {
        let (setting, all) = (self.setting, self.setting.pool.rows());
        let refit = |(kind, trial): &(Kind, Trial)| {
            let mut state = trial.state.clone();
            if train.len() < all.len() {
                setting
                    .learner(&trial.features, train, self.start)
                    .learn(&mut state, Steps::one_round((kind.steps(self.steps) as f64 * 0.4) as usize))?;
            }
            Ok(Trial::rough(setting, (state, trial.features.clone()), &all, 2)?.left_out)
        };
        trials.iter().map(refit).collect()
    }

    fn reselected(&self, trials: &[(Kind, Trial)], train: &[u32]) -> Result<Vec<Forecast>> {
        let Setting { problem, pool, .. } = self.setting;
        let model = select(problem, pick(&pool.records.observations, train), problem.random())?;
        let mut layout =
            Layout { chosen: model.terms.iter().map(|term| term.column).collect(), others: Vec::new() };
        let (model, own) = (layout.model(problem, &model), layout.table(problem, &pool.sample.rows));
        let (mut needs_others, has_others) = (false, !self.setting.layout.others.is_empty());
        if problem.settings.refinements.background != Some(false) {
            let setting = Setting { layout: &layout, table: &own, ..self.setting };
            let plain = Trial::rough(setting, self.fit(setting, Kind::Plain, &model, train)?, train, 2)?;
            let found = others(problem, pool, train, &layout.chosen, &plain.sides(pool, train), true)?;
            // Where a fold's selection misses what the whole one found, a background would have made up for that.
            needs_others = !has_others && found.are_promising;
            layout.others = if has_others || needs_others { found.columns } else { Vec::new() };
        }
        let table = layout.table(problem, &pool.sample.rows);
        let setting = Setting { layout: &layout, table: &table, ..self.setting };
        let refit = |kind: Kind| {
            Ok(Trial::rough(setting, self.fit(setting, kind, &model, train)?, &pool.rows(), 3)?.left_out)
        };
        if needs_others {
            Ok(vec![refit(Kind::Linear)?; trials.len()])
        } else {
            trials.iter().map(|trial| refit(trial.0)).collect()
        }
    }

    fn fit(&self, setting: Setting, kind: Kind, model: &Model, train: &[u32]) -> Result<(State, Features)> {
        let Problem { settings, .. } = setting.problem;
        let (mut state, features) = setting.state(
            &kind.design(settings, setting.pool.sample.is_gaussian(), model.terms.len(), setting.table.dim()),
            model,
            self.start,
        );
        let steps = if kind != Kind::Plain { (kind.steps(self.steps) as f64 * 0.6) as usize } else { 0 };
        setting.learner(&features, train, self.start).learn(&mut state, Steps::one_round(steps))?;
        Ok((state, features))
    }
}
