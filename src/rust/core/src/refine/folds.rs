//! Errors that the selection's luck does not flatter, and the weights that they give to rival models.
//!
//! Each fold is left out of the selection and of the parameters. Its rows are then predicted from all
//! the others, as a new row would be.

use rand::RngExt;

use super::background::Basis;
use super::layout::Layout;
use super::refinement::Refinement;
use super::tune::{Moving, State, Tuned, tune};
use super::{Records, losses};
use crate::data::Estimate;
use crate::model::Problem;
use crate::response::Beliefs;
use crate::select::{Procedure, path};
use crate::support::points::all_rows;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// Beyond the first number of rows, fewer folds leave enough to select from, at half the cost.
const FOLDS: (usize, [usize; 2]) = (300, [5, 3]);

/// A datum with this many times its variance says nothing.
const UNHEARD: f64 = 1e6;

/// Blends are compared whose weights are multiples of one over this, on so many resamples of the rows.
const SHARES: usize = 4;
const RESAMPLES: usize = 200;

/// A rival of less weight is not worth keeping.
const LEAST_WEIGHT: f64 = 0.1;

/// Beliefs at the layout's rows, from the chosen columns and, given a `basis`, from those with a background.
pub(super) fn honest_beliefs(
    problem: &Problem,
    procedure: &dyn Procedure,
    layout: &Layout,
    refinements: &[&dyn Refinement],
    basis: Option<&Basis>,
) -> Result<Vec<Beliefs>> {
    let (n, order) = (layout.len(), shuffled(layout.len(), &mut problem.random()));
    let folds = FOLDS.1[usize::from(n > FOLDS.0)];
    let in_fold = |fold: usize, inside: bool| {
        (0..n).filter(|at| (at % folds == fold) == inside).map(|at| order[at]).collect::<Vec<u32>>()
    };
    let without = |fold: usize| -> Result<Vec<Beliefs>> {
        let train = in_fold(fold, false);
        let sample = layout.sample.subset(&train);
        // Only the path's end is needed, unless a rule on its scores may cut it short.
        let lambdas = (procedure.trusts_last_step() && problem.settings.min_improvement.is_none())
            .then_some(&[0.0][..]);
        let found =
            path(&Problem { sample: &sample, copies: None, ..problem.clone() }, procedure, &[], lambdas)?;
        let (table, model) = Records::table(problem, &layout.sample, &found.steps[found.best].model);
        let (part, whole) = (layout.part(&train, &table), layout.part(&all_rows(n), &table));
        let start = State::new(problem, &part, &model)?;
        let proposed = refinements.iter().fold(start, |state, refinement| {
            state.with(|composite| refinement.propose(&part, composite, 1.0))
        });
        let mut fits = vec![tune(problem, &part, proposed, Moving::All)?];
        if let Some(basis) = basis {
            let proposed = fits[0].state.with(|composite| basis.propose(&part, composite, 1.0));
            fits.push(tune(problem, &part, proposed, Moving::All)?);
        }
        let on_all = |fit: Tuned| {
            let mut state = fit.state.clone().on(problem, &whole)?;
            for (all, own) in state.data.iter_mut().zip(&fit.state.data) {
                train.iter().zip(own).for_each(|(&row, &datum)| all[row as usize] = datum);
                if !whole.sample.is_gaussian() {
                    // The first sweep gives the fold's rows their pseudo-data.
                    in_fold(fold, true).into_iter().for_each(|row| all[row as usize].variance *= UNHEARD);
                }
            }
            Ok(tune(problem, &whole, state, Moving::PseudoData)?.cavities())
        };
        fits.into_iter().map(on_all).collect()
    };
    let mut found = problem.runtime.map_chunks(folds, 1, |fold| without(fold.start))?.into_iter();
    let mut beliefs = found.next().expect("there are folds")?;
    for (fold, own) in (1..).zip(found) {
        for (all, own) in beliefs.iter_mut().flatten().zip(own?.iter().flatten()) {
            in_fold(fold, true).into_iter().for_each(|row| all[row as usize] = own[row as usize]);
        }
    }
    Ok(beliefs)
}

pub(super) fn blend(rivals: &[Beliefs], weights: &[f64]) -> Beliefs {
    let at = |function: usize, row: usize| {
        let sum = |part: fn(Estimate) -> f64| {
            rivals.iter().zip(weights).map(|(rival, weight)| weight * part(rival[function][row])).sum()
        };
        Estimate { value: sum(|belief| belief.value), variance: sum(|belief| belief.variance) }
    };
    (0..rivals[0].len())
        .map(|function| (0..rivals[0][0].len()).map(|row| at(function, row)).collect())
        .collect()
}

/// The weights of the best blend, averaged over resamples of the rows, since few rows name the best by luck.
pub(super) fn stack(
    problem: &Problem,
    layout: &Layout,
    dispersion: f64,
    rivals: &[Beliefs],
) -> Result<Vec<f64>> {
    let shares_of = |code: usize| {
        (0..rivals.len())
            .map(|rival| code / (SHARES + 1).pow(rival as u32) % (SHARES + 1))
            .collect::<Vec<usize>>()
    };
    let whole = (0..(SHARES + 1).pow(rivals.len() as u32))
        .map(shares_of)
        .filter(|shares| shares.iter().sum::<usize>() == SHARES);
    let blends: Vec<Vec<f64>> =
        whole.map(|shares| shares.iter().map(|&share| share as f64 / SHARES as f64).collect()).collect();
    let losses = blends
        .iter()
        .map(|weights| losses(problem, layout, dispersion, &blend(rivals, weights)))
        .collect::<Result<Vec<_>>>()?;
    let (mut random, mut weights) = (problem.random(), vec![0.0; rivals.len()]);
    for _ in 0..RESAMPLES {
        // Squared exponentials vary more than the bootstrap's counts, which draws close rivals' weights together.
        let counts: Vec<f64> =
            (0..layout.len()).map(|_| (1.0 - random.random::<f64>()).ln().powi(2)).collect();
        let best = losses
            .iter()
            .map(|losses| dot(losses, &counts))
            .enumerate()
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map_or(0, |best| best.0);
        weights.iter_mut().zip(&blends[best]).for_each(|(sum, weight)| *sum += weight / RESAMPLES as f64);
    }
    weights.iter_mut().filter(|weight| **weight < LEAST_WEIGHT).for_each(|weight| *weight = 0.0);
    let total: f64 = weights.iter().sum();
    Ok(weights.iter().map(|weight| weight / total).collect())
}
