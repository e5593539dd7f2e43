//! Errors that the selection's luck does not flatter, and the weights that they give to rival models.
//!
//! Each fold is left out of the selection and of the parameters. Its rows are then predicted from all
//! the others, as a new row would be.

use super::background::Basis;
use super::layout::Layout;
use super::refinement::Refinement;
use super::tune::{Moving, State, tune};
use super::{Records, losses};
use crate::data::Estimate;
use crate::model::Problem;
use crate::response::Beliefs;
use crate::select::{Procedure, path};
use crate::support::points::all_rows;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::mean;

const FOLDS: usize = 5;

/// Weights are multiples of one over this.
const SHARES: usize = 10;

/// Beliefs at the layout's rows, from the chosen columns and, given a `basis`, from those with a background.
pub(super) fn honest_beliefs(problem: &Problem, procedure: &dyn Procedure, layout: &Layout, refinements: &[&dyn Refinement], basis: Option<&Basis>) -> Result<Vec<Beliefs>> {
    let (n, order) = (layout.len(), shuffled(layout.len(), &mut problem.random()));
    let in_fold = |fold: usize, inside: bool| (0..n).filter(|at| (at % FOLDS == fold) == inside).map(|at| order[at]).collect::<Vec<u32>>();
    let without = |fold: usize| -> Result<Vec<Beliefs>> {
        let train = in_fold(fold, false);
        let sample = layout.sample.subset(&train);
        let found = path(&Problem { sample: &sample, copies: None, ..problem.clone() }, procedure, &[], None)?;
        let (table, model) = Records::table(problem, &layout.sample, &found.steps[found.best].model);
        let (part, whole) = (layout.part(&train, &table), layout.part(&all_rows(n), &table));
        let start = State::new(problem, &part, &model)?;
        let proposed = refinements.iter().fold(start, |state, refinement| state.with(|composite| refinement.propose(&part, composite, 1.0)));
        let mut fits = vec![tune(problem, &part, proposed, Moving::All)?];
        if let Some(basis) = basis {
            let proposed = fits[0].state.with(|composite| basis.propose(&part, composite, 1.0));
            fits.push(tune(problem, &part, proposed, Moving::All)?);
        }
        fits.into_iter().map(|fit| Ok(tune(problem, &whole, fit.state.on(problem, &whole)?, Moving::PseudoData)?.cavities())).collect()
    };
    let mut found = problem.runtime.map_chunks(FOLDS, 1, |fold| without(fold.start))?.into_iter();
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
        let sum = |part: fn(Estimate) -> f64| rivals.iter().zip(weights).map(|(rival, weight)| weight * part(rival[function][row])).sum();
        Estimate { value: sum(|belief| belief.value), variance: sum(|belief| belief.variance) }
    };
    (0..rivals[0].len()).map(|function| (0..rivals[0][0].len()).map(|row| at(function, row)).collect()).collect()
}

/// Gives one share after another to the rival that lowers the blend's loss most.
pub(super) fn stack(problem: &Problem, layout: &Layout, dispersion: f64, rivals: &[Beliefs]) -> Result<Vec<f64>> {
    let mut shares = vec![0.0; rivals.len()];
    for given in 1..=SHARES {
        let mut best = (f64::INFINITY, 0);
        for rival in 0..rivals.len() {
            let weights: Vec<f64> = shares.iter().enumerate().map(|(at, share)| (share + f64::from(at == rival)) / given as f64).collect();
            let loss = mean(&losses(problem, layout, dispersion, &blend(rivals, &weights))?);
            if loss < best.0 {
                best = (loss, rival);
            }
        }
        shares[best.1] += 1.0;
    }
    Ok(shares.iter().map(|share| share / SHARES as f64).collect())
}
