//! Which of the unchosen columns the wider fits read.
//!
//! Each column's line and bend are set against the response and against what the chosen columns leave of it. Where
//! all but a few look like noise, only those few are taken.

use faer::Mat;

use super::designs::KERNEL_COLUMNS;
use crate::data::{Sample, pick};
use crate::model::Problem;
use crate::model::budget::{CHECKED_ROWS, KEPT_VALUES};
use crate::refine::learning::pool::Pool;
use crate::support::dense::{Matrix, product};
use crate::support::points::all_rows;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::{
    chi_squared_z, discoveries, mean, normal_cdf, quick_dot, standard_deviation, standardize,
};

/// The columns' squared correlations are summed, and compared with those of so many shuffles of the rows.
const SHUFFLES: usize = 20;

/// A sum this many standard deviations above the shuffles' is no noise.
const BEYOND_NOISE: f64 = 3.0;

/// Single columns are found at this false discovery rate.
const DISCOVERY_RATE: f64 = 0.1;

/// So few columns cost little, even if they are noise.
pub(crate) const FEW_COLUMNS: usize = 12;

#[derive(Default)]
pub(crate) struct UnchosenColumns {
    /// The strongest first.
    pub columns: Vec<usize>,
    /// The strongest few, whether or not any model reads them.
    pub leading: Vec<usize>,
    /// Whether anything speaks for them.
    pub are_promising: bool,
    /// The wider fits read so many of the first. The rest are for the sampler.
    pub fitted: usize,
    /// The log-likelihood that picking them among many could have gained by luck.
    pub selection_bias: f64,
}

/// For the response and for the residuals, a column's sums of squared t statistics: its own, and each shuffle's.
struct Association {
    squares: [Vec<f64>; 2],
    chance: f64,
}

/// The linear mean's design at the first rows of a sample.
struct LinearMean<'a> {
    rows: &'a [u32],
    columns: Vec<Vec<f64>>,
    products: Matrix,
}

impl<'a> LinearMean<'a> {
    /// It has only the `problem`'s own columns, without any propensities.
    fn new(problem: &Problem, sample: &'a Sample) -> Self {
        let (rows, data) = (&sample.rows[..sample.len().min(CHECKED_ROWS)], &sample.data);
        let column = |at: usize| (0..rows.len()).map(|row| data.row(row)[at]).collect();
        let columns: Vec<Vec<f64>> = (1..problem.sample.data.dim()).map(column).collect();
        let products = Matrix::from_fn(columns.len(), |a, b| quick_dot(&columns[a], &columns[b]));
        Self { rows, columns, products }
    }

    /// Whether a candidate is also a part of the linear mean. Nothing in the data would keep a second line in it small,
    /// and the coefficient of the first would inherit all that doubt.
    fn holds(&self, problem: &Problem, column: usize) -> bool {
        if self.columns.len() < 2 {
            return false;
        }
        // The sines of a factor's codes stand for all its indicators, since they are in general position.
        let is_factor = problem.covariates.levels(column).is_some();
        let mut values = problem.covariates.values(column, self.rows);
        values.iter_mut().filter(|_| is_factor).for_each(|code| *code = code.sin());
        let sums: Vec<f64> = self.columns.iter().map(|own| quick_dot(own, &values)).collect();
        let left = quick_dot(&values, &values) - quick_dot(&sums, &self.products.solve(&sums));
        left < 1e-6 * values.len() as f64 * standard_deviation(&values).powi(2)
    }
}

/// The columns that vary, and are neither `chosen` nor a part of the linear mean.
pub(crate) fn open_columns(problem: &Problem, sample: &Sample, chosen: &[usize]) -> Result<Vec<usize>> {
    let linear_mean = LinearMean::new(problem, sample);
    let is_open = |&column: &usize| {
        problem.spreads[column] > 0.0 && !chosen.contains(&column) && !linear_mean.holds(problem, column)
    };
    problem.runtime.flat_map_chunks(problem.covariates.width(), 32, |range| range.filter(is_open).collect())
}

/// On these `rows` of the pool. For each latent function, `sides` has the response and the residuals there. Unless the
/// chosen columns `may_hide` others, by their luck, only the residuals speak for many. At least so many are taken as
/// are to be `sampled`.
pub(crate) fn others(
    problem: &Problem,
    pool: &Pool,
    rows: &[u32],
    chosen: &[usize],
    sides: &[[Vec<f64>; 2]],
    may_hide: bool,
    sampled: usize,
) -> Result<UnchosenColumns> {
    let mut columns = open_columns(problem, &pool.sample, chosen)?;
    let found = associations(problem, &pick(&pool.sample.rows, rows), &columns, sides)?;
    let mut order: Vec<usize> = (0..columns.len()).collect();
    order.sort_by(|&a, &b| (found[a].chance as f32).total_cmp(&(found[b].chance as f32)));
    let discoveries = discoveries(order.iter().map(|&place| found[place].chance), DISCOVERY_RATE);
    let z_of = |places: &[usize], side: usize| {
        let sums: Vec<f64> = (0..=SHUFFLES)
            .map(|at| places.iter().map(|&place| found[place].squares[side][at]).sum())
            .collect();
        (sums[0] - mean(&sums[1..])) / standard_deviation(&sums[1..]).max(f64::MIN_POSITIVE)
    };
    let shows = |places: &[usize], side: usize| z_of(places, side) > BEYOND_NOISE;
    let (few, rest) = order.split_at(discoveries);
    let is_small = order.len() <= KERNEL_COLUMNS * 2;
    let is_dense = rest.len() <= FEW_COLUMNS.max(3 * discoveries) || shows(rest, 1) || shows(rest, 0);
    let are_promising = shows(&order, 1)
        || (discoveries > 1 && shows(few, 1))
        || ((may_hide || is_small) && shows(&order, 0));
    let count = if !is_dense && discoveries > 1 {
        discoveries
    } else if are_promising || order.len() <= FEW_COLUMNS {
        if is_dense { order.len() } else { discoveries }
    } else {
        0
    };
    let leading = order.iter().take(FEW_COLUMNS).map(|&place| columns[place]).collect();
    let mut room = (KEPT_VALUES / pool.records.observations.len()) as isize;
    let fits = |&place: &usize| {
        room -= problem.covariates.levels(columns[place]).unwrap_or(1).min(2) as isize;
        room >= 0
    };
    columns = order[..count.max(sampled).min(order.len())]
        .iter()
        .copied()
        .take_while(fits)
        .map(|place| columns[place])
        .collect();
    let fitted = count.min(columns.len());
    let picked = fitted.min(KERNEL_COLUMNS).min(discoveries.max(1));
    let selection_bias = if fitted < order.len() || fitted > KERNEL_COLUMNS {
        picked as f64 * (order.len() as f64 / picked.max(1) as f64).ln()
    } else {
        0.0
    };
    Ok(UnchosenColumns { columns, leading, are_promising, fitted, selection_bias })
}

fn associations(
    problem: &Problem,
    rows: &[u32],
    columns: &[usize],
    sides: &[[Vec<f64>; 2]],
) -> Result<Vec<Association>> {
    // In the covariates' own order, so that each column is read from front to back.
    let mut places = all_rows(rows.len().min(CHECKED_ROWS));
    places.sort_unstable_by_key(|&at| rows[at as usize]);
    let (rows, n, mut random) = (pick(rows, &places), places.len(), problem.random());
    let orders: Vec<Vec<u32>> =
        std::iter::once(all_rows(n)).chain((0..SHUFFLES).map(|_| shuffled(n, &mut random))).collect();
    let shuffles = sides.iter().flatten().flat_map(|side| {
        let own = clipped(pick(side, &places));
        orders.iter().map(move |order| pick(&own, order))
    });
    let shuffles: Vec<Vec<f64>> = shuffles.collect();
    let shuffles = Mat::from_fn(n, shuffles.len(), |row, at| shuffles[at][row] as f32);
    problem.runtime.flat_map_chunks(columns.len(), 32, |range| {
        let shapes: Vec<Vec<Vec<f64>>> =
            columns[range].iter().map(|&column| shapes_of(problem, column, &rows)).collect();
        let flat: Vec<&Vec<f64>> = shapes.iter().flatten().collect();
        let sums = product(
            shuffles.transpose(),
            Mat::from_fn(n, flat.len(), |row, at| flat[at][row] as f32).as_ref(),
        );
        let mut next = 0..;
        let associate = |shapes: &Vec<Vec<f64>>| {
            let mut squares = [(); 2].map(|()| vec![0.0; orders.len()]);
            for at in next.by_ref().take(shapes.len()) {
                for (side, sums) in sums.col_as_slice(at).chunks_exact(orders.len()).enumerate() {
                    squares[side % 2]
                        .iter_mut()
                        .zip(sums)
                        .for_each(|(square, &sum)| *square += f64::from(sum).powi(2) / n as f64);
                }
            }
            let z = chi_squared_z(squares[0][0].max(squares[1][0]), shapes.len() * sides.len());
            Association { chance: (2.0 * normal_cdf(-z)).min(1.0) - 1e-9 * z, squares }
        };
        shapes.iter().map(associate).collect()
    })
}

/// Standard scores, with their tails cut.
fn clipped(mut values: Vec<f64>) -> Vec<f64> {
    standardize(&mut values);
    values.iter_mut().for_each(|value| *value = value.clamp(-BEYOND_NOISE, BEYOND_NOISE));
    standardize(&mut values);
    values
}

/// A number's line and the rest of its square, or the indicators of a factor's levels.
fn shapes_of(problem: &Problem, column: usize, rows: &[u32]) -> Vec<Vec<f64>> {
    let values = problem.covariates.values(column, rows);
    if let Some(levels) = problem.covariates.levels(column) {
        let indicator =
            |level: usize| clipped(values.iter().map(|&code| f64::from(code == level as f64)).collect());
        return (1..=levels).skip(usize::from(levels == 2)).map(indicator).collect();
    }
    let line = clipped(values);
    // Clipping gives a column of few nonzero values the same bend as line, which would count twice.
    let mut bend = clipped(line.iter().map(|value| value * value).collect());
    let slope = quick_dot(&bend, &line) / line.len() as f64;
    bend.iter_mut().zip(&line).for_each(|(bend, line)| *bend -= slope * line);
    let is_news = slope * slope < 0.99 && has_three_values(&line);
    standardize(&mut bend);
    if is_news { vec![line, bend] } else { vec![line] }
}

fn has_three_values(values: &[f64]) -> bool {
    let mut others = values.iter().filter(|&&value| value != values[0]);
    others.next().is_some_and(|second| others.any(|third| third != second))
}
