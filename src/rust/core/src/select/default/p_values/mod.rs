//! A p-value for every candidate: whether it says anything of the response's mean beyond the others.
//!
//! A candidate's test uses the search's model without that candidate, whether it was chosen or not. The rows' scores
//! under that model and the candidate's features are both rid of the other columns that matter, and of those that
//! resemble it. The test is then wrong only as far as both fits are, as in the generalised covariance measure (Shah and
//! Peters 2020).

mod partners;
mod sets;

use faer::Mat;

use super::score_test::{CURVE, Nuisance, Scores, Whitening, basis};
use super::search::Search;
use super::stage::Stage;
use crate::model::{Model, Problem};
use crate::select::path::independent_rows;
use crate::select::within_strata;
use crate::support::cholesky::Cholesky;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::discoveries;

/// The shares of the p-value that go to a line, a curve, a fine curve, and products with the chosen columns.
const SHARES: [f64; 4] = [0.5, 0.25, 0.1, 0.15];

/// Columns that a first round finds at this false discovery rate are held fixed in the second.
const LENIENT_RATE: f64 = 0.2;

/// Partners are sought among so many of the most telling columns, and so many of them are held fixed.
const POOL: usize = 1000;
const PARTNERS: usize = 4;

/// The p-values are given as logarithms.
pub struct Tests {
    pub columns: Vec<f64>,
    pub sets: Vec<(Vec<usize>, f64)>,
    pub selected: Vec<usize>,
}

pub fn test_candidates(problem: &Problem) -> Result<Tests> {
    within_strata(problem, test_each)
}

fn test_each(problem: &Problem) -> Result<Tests> {
    let (mut random, runtime, width) = (problem.random(), problem.runtime, problem.covariates.width());
    let train = independent_rows(problem, shuffled(problem.sample.len(), &mut random), &mut random);
    let search = Search::run(problem, &train, random)?;
    let mut model = search.stage.with_joined_fields(&search.fitted.model)?;
    model.terms.sort_by(|a, b| b.squared_relevance.total_cmp(&a.squared_relevance));
    let mut held: Vec<usize> = model.terms.iter().map(|term| term.column).collect();
    runtime.report("Testing", held.len());
    let first = Round::new(&search.stage, &model, &held, vec![Vec::new(); width])?;
    let first = runtime.flat_map_chunks(width, 8, |columns| {
        columns.map(|column| if model.has(column) { Ok(f64::MIN) } else { first.test(&[column]) }).collect()
    })?;
    let first = first.into_iter().collect::<Result<Vec<f64>>>()?;
    let mut order: Vec<usize> = (0..width).collect();
    order.sort_by(|&a, &b| first[a].total_cmp(&first[b]));
    let count = discoveries(order.iter().map(|&column| first[column].exp()), LENIENT_RATE);
    held.extend(&order[held.len()..count]);
    let partners = partners::partners(&search.stage, &order[..width.min(POOL)])?;
    let sets = sets::hiding_each_other(&search.stage, &held, &partners)?;
    let second = Round::new(&search.stage, &model, &held, partners)?;
    let singles = (0..width).map(|column| vec![column]);
    let tested: Vec<Vec<usize>> = singles.chain(sets.iter().cloned()).collect();
    let found = runtime.map_chunks(tested.len(), 1, |at| second.test(&tested[at.start]))?;
    let mut columns = found.into_iter().collect::<Result<Vec<f64>>>()?;
    Ok(Tests {
        sets: sets.into_iter().zip(columns.split_off(width)).collect(),
        columns,
        selected: model.columns(),
    })
}

/// What the tests of all candidates share.
struct Round<'a> {
    stage: &'a Stage<'a>,
    model: &'a Model,
    partners: Vec<Vec<(usize, f64)>>,
    whitening: Whitening<'a>,
    /// The linear mean and the columns that are held fixed.
    nuisance: Nuisance,
    root: Cholesky,
    /// For each latent function, under the whole model.
    scores: Mat<f64>,
    /// The first features of the leading chosen columns.
    leading: Vec<(usize, Vec<f64>)>,
}

impl<'a> Round<'a> {
    fn new(
        stage: &'a Stage<'a>,
        model: &'a Model,
        held: &[usize],
        partners: Vec<Vec<(usize, f64)>>,
    ) -> Result<Self> {
        let whitening = Whitening::new(stage, model)?;
        let nuisance = Nuisance::of_columns(stage, &whitening, held, CURVE);
        let first_features = |&column: &usize| {
            basis(stage, column, stage.len(), 1).into_iter().take(CURVE).map(move |own| (column, own))
        };
        let leading = held[..model.terms.len()].iter().flat_map(first_features).take(3 * CURVE).collect();
        let root = nuisance.root(|_| true)?;
        let mut round =
            Self { stage, model, partners, whitening, nuisance, root, scores: Mat::new(), leading };
        round.scores = round.scores_under(model)?;
        Ok(round)
    }

    fn scores_under(&self, model: &Model) -> Result<Mat<f64>> {
        let scores = self.stage.summands(&self.stage.objective(model), model)?.scores;
        Ok(self
            .whitening
            .scores(&scores.chunks_exact(self.stage.len()).map(<[f64]>::to_vec).collect::<Vec<_>>()))
    }

    /// A `set` of columns together: the shapes of the first, and the lines of the others.
    fn test(&self, set: &[usize]) -> Result<f64> {
        let (stage, rows) = (self.stage, self.stage.len());
        let fine = ((rows as f64).cbrt() as usize).clamp(2 * CURVE, 4 * CURVE);
        let mut own = basis(stage, set[0], rows, fine);
        own.extend(set[1..].iter().flat_map(|&column| basis(stage, column, rows, 1)));
        if own.is_empty() {
            return Ok(0.0);
        }
        let scores = if set.iter().any(|&column| self.model.has(column)) {
            let terms = self.model.terms.iter().filter(|term| !set.contains(&term.column)).cloned().collect();
            let reduced = stage.tune(&stage.with_terms(self.model, terms), 3)?.model;
            self.scores_under(&stage.with_best_fields(&reduced)?)?
        } else {
            self.scores.clone()
        };
        let (size, functions, first) = (own.len(), scores.ncols(), &own[0]);
        let (left, freedom) =
            self.beside_the_others(set, faer::concat![[self.whitening.features(&own), scores]], fine)?;
        let leading: Vec<&Vec<f64>> =
            self.leading.iter().filter(|own| !set.contains(&own.0)).map(|own| &own.1).collect();
        let products = Mat::from_fn(rows, leading.len(), |row, other| left[(row, 0)] * leading[other][row]);
        let (clusters, is_factor) =
            (stage.clusters_of_any_length(first), stage.problem.covariates.levels(set[0]).is_some());
        let of_function = |function: usize| {
            let scores = Scores { values: left.col_as_slice(size + function), freedom, clusters: &clusters };
            let nested = scores.nested_tests(left.subcols(0, size));
            let counts = if is_factor { [size; 3] } else { [1, CURVE.min(size), size] };
            // Tests that coincide pool their shares.
            let share = |count: usize| {
                counts.iter().zip(SHARES).filter(|own| *own.0 == count).map(|own| own.1).sum::<f64>()
            };
            let together =
                scores.nested_tests(products.as_ref()).last().map_or(0.0, |log| log - SHARES[3].ln());
            counts.iter().map(|&count| nested[count - 1] - share(count).ln()).fold(together, f64::min)
        };
        Ok(((0..functions).map(of_function).fold(0.0, f64::min) + (functions as f64).ln()).min(0.0))
    }

    /// What the held columns and the `set`'s partners leave of some `columns`, and the share of the rows that they leave.
    fn beside_the_others(&self, set: &[usize], columns: Mat<f64>, fine: usize) -> Result<(Mat<f64>, f64)> {
        let ((rows, size), owners) = (columns.shape(), &self.nuisance.owners);
        let is_held = |at: usize| owners[at].is_none_or(|owner| !set.contains(&owner));
        let held = (0..owners.len()).filter(|&at| is_held(at)).count();
        let mut features = Vec::new();
        for (rank, &(partner, _)) in
            self.partners[set[0]].iter().filter(|own| !set.contains(&own.0)).take(PARTNERS).enumerate()
        {
            // The closest partners share the fine shapes too.
            let own = basis(self.stage, partner, rows, if 2 * rank < PARTNERS { fine } else { CURVE });
            let known = owners.iter().filter(|&&owner| owner == Some(partner)).count();
            features.extend(own.into_iter().skip(known));
        }
        let own_root = (held < owners.len()).then(|| self.nuisance.root(is_held)).transpose()?;
        let (all, added) = (faer::concat![[columns, self.whitening.features(&features)]], features.len());
        let left = self.nuisance.residuals(own_root.as_ref().unwrap_or(&self.root), all.as_ref());
        let partners = Nuisance::new(left.subcols(size, added).to_owned());
        let freedom = (1.0 - (held + added) as f64 / rows as f64).max(0.0);
        Ok((partners.residuals(&partners.root(|_| true)?, left.subcols(0, size)), freedom))
    }
}
