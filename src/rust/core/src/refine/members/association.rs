//! Measures how strongly each unchosen column is associated with the response, and with the residuals of the plain fit.
//! `columns.rs` decides from this which of them the wider fits read.
//!
//! A column has a few standardised *shapes*: a number's line and bend, or the indicators of a factor's levels. On n
//! rows, a shape whose correlation with the response is r has the statistic n r², which is about chi-squared if the
//! column is noise. A column's statistic is the sum over its shapes and the latent functions. The same sums are taken
//! under some shuffles of the rows, which show what any set of columns would reach by chance, however correlated they
//! are.

use faer::Mat;

use super::trial::Trial;
use crate::data::{Estimate, pick};
use crate::model::Problem;
use crate::model::budget::CHECKED_ROWS;
use crate::refine::learning::pool::Pool;
use crate::support::dense::product;
use crate::support::points::all_rows;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::{chi_squared_z, mean, normal_cdf, quick_dot, standard_deviation, standardize};

/// The number of shuffles of the rows.
const SHUFFLES: usize = 20;

/// Standard scores are clipped at this size, so that a few rows cannot make a correlation.
const LARGEST_SCORE: f64 = 3.0;

/// A bend counts only if its squared correlation with the line is below this.
const DISTINCT_BEND: f64 = 0.99;

/// This multiple of a column's z-score is subtracted from its p-value, to rank columns whose p-values underflow.
const TIE_BREAK: f64 = 1e-9;

/// What a column is tested against.
#[derive(Clone, Copy)]
pub(super) enum Against {
    Response,
    Residuals,
}

/// The response and the residuals of one latent function, in the order of [`Against`].
type ResponseAndResiduals = [Vec<f64>; 2];

/// The test of one column.
pub(super) struct Association {
    /// For each of [`Against`], the column's statistic on the rows as they are, followed by that under each shuffle.
    statistics: [Vec<f64>; 2],
    /// The p-value of the larger of the two statistics, doubled for that choice.
    pub p_value: f64,
}

/// By how many standard deviations the total statistic of some `columns` exceeds its mean under the shuffles.
pub(super) fn z_of_total(columns: &[&Association], against: Against) -> f64 {
    let totals: Vec<f64> = (0..=SHUFFLES)
        .map(|at| columns.iter().map(|column| column.statistics[against as usize][at]).sum())
        .collect();
    let (observed, of_shuffles) = (totals[0], &totals[1..]);
    (observed - mean(of_shuffles)) / standard_deviation(of_shuffles).max(f64::MIN_POSITIVE)
}

/// For each latent function, what the columns are tested against at the first `rows` of the `pool`. A residual is the
/// left-out error of the `plain` fit divided by its variance.
fn responses_and_residuals(pool: &Pool, plain: &Trial, rows: &[u32]) -> Vec<ResponseAndResiduals> {
    let of_function = |(function, data): (usize, &Vec<Estimate>)| {
        if pool.sample.has_effects() {
            // What a group or a place shares would make any column of the groups or places seem to matter. The scores α
            // = K⁻¹y are rid of it, and stand for both vectors.
            return [(); 2].map(|()| plain.posterior.given[function].alpha.clone());
        }
        let response = |&row: &u32| match pool.sample.outcomes.y[row as usize] {
            _ if plain.state.is_gaussian() => pool.sample.data.row(row as usize)[0],
            class if plain.posterior.data.len() > 1 => f64::from(class as usize == function),
            y => y,
        };
        let residual = |(datum, belief): (&Estimate, &Estimate)| {
            (datum.value - belief.value) / (datum.variance + belief.variance)
        };
        [
            rows.iter().map(response).collect(),
            data.iter().zip(&plain.left_out.beliefs[function]).map(residual).collect(),
        ]
    };
    plain.posterior.data.iter().enumerate().map(of_function).collect()
}

/// Tests each of the `columns`, on the first rows of the `pool` for which the `plain` fit has a left-out forecast.
pub(super) fn associations(
    problem: &Problem,
    pool: &Pool,
    plain: &Trial,
    columns: &[usize],
) -> Result<Vec<Association>> {
    let checked = all_rows(plain.left_out.noise.len());
    let functions = responses_and_residuals(pool, plain, &checked);
    // The rows are put in the covariates' own order, so that each column is read from front to back.
    let mut places = all_rows(checked.len().min(CHECKED_ROWS));
    places.sort_unstable_by_key(|&at| pool.sample.rows[at as usize]);
    let rows = pick(&pool.sample.rows, &places);
    let n = rows.len();
    let vectors = with_shuffles(problem, &functions, &places);
    problem.runtime.flat_map_chunks(columns.len(), 32, |range| {
        let shapes: Vec<Vec<Vec<f64>>> =
            columns[range].iter().map(|&column| shapes_of(problem, column, &rows)).collect();
        let all_shapes: Vec<&Vec<f64>> = shapes.iter().flatten().collect();
        let products = product(
            vectors.transpose(),
            Mat::from_fn(n, all_shapes.len(), |row, at| all_shapes[at][row] as f32).as_ref(),
        );
        let mut next_shape = 0..;
        let associate = |shapes: &Vec<Vec<f64>>| {
            let mut statistics = [(); 2].map(|()| vec![0.0; 1 + SHUFFLES]);
            for shape in next_shape.by_ref().take(shapes.len()) {
                // Responses and residuals take turns among the vectors.
                for (vector, products) in products.col_as_slice(shape).chunks_exact(1 + SHUFFLES).enumerate()
                {
                    for (statistic, &product) in statistics[vector % 2].iter_mut().zip(products) {
                        *statistic += f64::from(product).powi(2) / n as f64;
                    }
                }
            }
            let [of_response, of_residuals] = &statistics;
            let z = chi_squared_z(of_response[0].max(of_residuals[0]), shapes.len() * functions.len());
            Association { p_value: (2.0 * normal_cdf(-z)).min(1.0) - TIE_BREAK * z, statistics }
        };
        shapes.iter().map(associate).collect()
    })
}

/// A matrix with a column for each response and each residual at these `places`, each followed by its shuffles.
fn with_shuffles(problem: &Problem, functions: &[ResponseAndResiduals], places: &[u32]) -> Mat<f32> {
    let n = places.len();
    let mut random = problem.random();
    let orders: Vec<Vec<u32>> =
        std::iter::once(all_rows(n)).chain((0..SHUFFLES).map(|_| shuffled(n, &mut random))).collect();
    let vectors = functions.iter().flatten().flat_map(|vector| {
        let scores = clipped(pick(vector, places));
        orders.iter().map(move |order| pick(&scores, order))
    });
    let vectors: Vec<Vec<f64>> = vectors.collect();
    Mat::from_fn(n, vectors.len(), |row, at| vectors[at][row] as f32)
}

/// Standardises the `values`, clips their tails, and standardises them again.
fn clipped(mut values: Vec<f64>) -> Vec<f64> {
    standardize(&mut values);
    values.iter_mut().for_each(|value| *value = value.clamp(-LARGEST_SCORE, LARGEST_SCORE));
    standardize(&mut values);
    values
}

/// The shapes of a `column`: the indicators of a factor's levels, or a number's line and its bend. The bend is the part
/// of the line's square that is orthogonal to the line.
fn shapes_of(problem: &Problem, column: usize, rows: &[u32]) -> Vec<Vec<f64>> {
    let values = problem.covariates.values(column, rows);
    if let Some(levels) = problem.covariates.levels(column) {
        let indicator =
            |level: usize| clipped(values.iter().map(|&code| f64::from(code == level as f64)).collect());
        return (1..=levels).skip(usize::from(levels == 2)).map(indicator).collect();
    }
    let line = clipped(values);
    let mut bend = clipped(line.iter().map(|value| value * value).collect());
    let slope = quick_dot(&bend, &line) / line.len() as f64;
    bend.iter_mut().zip(&line).for_each(|(bend, line)| *bend -= slope * line);
    // After clipping, a column with few nonzero values has nearly the same bend as line, which would count twice.
    let is_distinct = slope * slope < DISTINCT_BEND && has_three_values(&line);
    standardize(&mut bend);
    if is_distinct { vec![line, bend] } else { vec![line] }
}

fn has_three_values(values: &[f64]) -> bool {
    let mut others = values.iter().filter(|&&value| value != values[0]);
    others.next().is_some_and(|second| others.any(|third| third != second))
}
