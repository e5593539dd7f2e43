//! Whether the unchosen columns together explain anything that the model leaves, and which to take.

use faer::Mat;

use crate::model::Problem;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::random::shuffled;
use crate::support::runtime::Result;
use crate::support::stats::{chi_squared_z, dot, mean, normal_cdf, standard_deviation, standardize};

/// The residuals' squared correlations with the columns are summed, and compared with so many shuffles.
const SHUFFLES: usize = 30;

/// They must stand this many standard deviations above those.
const LEAST_Z: f64 = 4.0;

/// Where most columns are noise, only those found at this false discovery rate are taken.
const DISCOVERY_RATE: f64 = 0.1;

/// That is where there are more than so many columns to each discovery.
const NOISE_COLUMNS: usize = 3;

/// The others must be within this many standard deviations of noise, to the response and to the residuals.
const LIKE_NOISE: f64 = 3.0;

/// Noise alone seldom yields more discoveries than this.
const LUCKY_DISCOVERIES: usize = 3;

pub(in crate::refine) struct Screened {
    pub is_promising: bool,
    /// For the background, the strongest first.
    pub columns: Vec<usize>,
    /// The log-likelihood that picking those among many could have gained by luck.
    pub luck: f64,
}

struct Association {
    /// The chance of so strong a relation with the response or the residuals.
    chance: f64,
    /// Whether its relation with the response is weaker than that of half the noise columns.
    is_idle: bool,
    /// Squared t statistics with the residuals, and with each shuffle of them.
    squares: Vec<f64>,
}

/// At `rows` of the covariates: the `chosen` columns' coordinates, and for each latent function the
/// response and the standardised residuals.
pub(in crate::refine) fn screen(
    problem: &Problem,
    rows: &[u32],
    chosen: (&[usize], &Points),
    responses: &[[Vec<f64>; 2]],
) -> Result<Screened> {
    let (n, width) = (rows.len(), problem.covariates.width());
    let basis = orthonormal(chosen.1);
    let mut random = problem.random();
    let orders: Vec<Vec<u32>> = (0..SHUFFLES).map(|_| shuffled(n, &mut random)).collect();
    let mut sides: Vec<Vec<f64>> = basis.clone();
    for [response, residuals] in responses {
        let mut response = response.clone();
        standardize(&mut response);
        sides.push(response);
        let shuffles = orders.iter().map(|order| order.iter().map(|&at| residuals[at as usize]).collect());
        sides.extend([residuals.clone()].into_iter().chain(shuffles).map(|values| without(&basis, values)));
    }
    let sides = Mat::from_fn(n, sides.len(), |row, column| sides[column][row]);
    let found = problem.runtime.flat_map_chunks(width, 64, |columns| {
        let lines: Vec<Vec<Vec<f64>>> = columns.map(|column| lines_of(problem, column, rows)).collect();
        let flat: Vec<&Vec<f64>> = lines.iter().flatten().collect();
        let sums = product(sides.transpose(), Mat::from_fn(n, flat.len(), |row, at| flat[at][row]).as_ref());
        let mut next = 0..;
        let associate = |lines: &Vec<Vec<f64>>| {
            let (mut marginal, mut squares) = (0.0, vec![0.0; SHUFFLES + 1]);
            for at in next.by_ref().take(lines.len()) {
                let (along, rest) = sums.col_as_slice(at).split_at(basis.len());
                // What the chosen columns leave of this one.
                let own = (n as f64 - dot(along, along) / n as f64).max(1e-6 * n as f64);
                for sums in rest.chunks_exact(SHUFFLES + 2) {
                    marginal += sums[0].powi(2) / n as f64;
                    squares.iter_mut().zip(&sums[1..]).for_each(|(square, sum)| *square += sum * sum / own);
                }
            }
            let freedom = lines.len() * responses.len();
            let (z, median) = (
                chi_squared_z(marginal.max(squares[0]), freedom),
                freedom as f64 * (1.0 - 2.0 / (9.0 * freedom as f64)).powi(3),
            );
            Association { chance: (2.0 * normal_cdf(-z)).min(1.0), is_idle: marginal < median, squares }
        };
        lines.iter().map(associate).collect()
    })?;
    let mut others: Vec<usize> =
        (0..width).filter(|column| problem.spreads[*column] > 0.0 && !chosen.0.contains(column)).collect();
    others.sort_by(|&a, &b| found[a].chance.total_cmp(&found[b].chance));
    let is_found = |&count: &usize| {
        found[others[count - 1]].chance <= DISCOVERY_RATE * count as f64 / others.len() as f64
    };
    let discoveries = (1..=others.len()).rev().find(is_found).unwrap_or(0);
    let z_of = |columns: &[usize]| {
        let sums: Vec<f64> =
            (0..=SHUFFLES).map(|at| columns.iter().map(|&column| found[column].squares[at]).sum()).collect();
        (sums[0] - mean(&sums[1..])) / standard_deviation(&sums[1..]).max(1e-9)
    };
    let (of_all, of_few) = (z_of(&others), z_of(&others[..discoveries]));
    // One discovery alone is the selection's business, and may be its near miss.
    let is_found = discoveries > 1 && of_few > LEAST_Z;
    // Picking columns on the very rows is luck too, so the rest go only if they look like noise.
    let rest = (others.len() - discoveries) as f64;
    let idle = others.iter().filter(|&&column| found[column].is_idle).count() as f64;
    let is_sparse = is_found
        && others.len() > NOISE_COLUMNS * discoveries
        && 2.0 * idle > rest - LIKE_NOISE * rest.sqrt()
        && z_of(&others[discoveries..]) < LIKE_NOISE;
    let mut luck = 0.0;
    if is_sparse {
        luck = discoveries.min(LUCKY_DISCOVERIES) as f64 * (others.len() as f64 / discoveries as f64).ln();
        others.truncate(discoveries);
    }
    Ok(Screened { is_promising: is_found || of_all > LEAST_Z, columns: [chosen.0, &others].concat(), luck })
}

/// A column's standard scores with their tails cut, or those of the indicators of a factor's levels.
fn lines_of(problem: &Problem, column: usize, rows: &[u32]) -> Vec<Vec<f64>> {
    let mut values = problem.covariates.values(column, rows);
    let mut lines = match problem.covariates.levels(column) {
        Some(levels) => (1..=levels)
            .map(|level| values.iter().map(|&code| f64::from(code == level as f64)).collect())
            .collect(),
        None => {
            standardize(&mut values);
            vec![values.iter().map(|value| value.clamp(-4.0, 4.0)).collect::<Vec<f64>>()]
        }
    };
    lines.iter_mut().for_each(|line| standardize(line));
    lines
}

/// Standardised, after projecting out a basis of mean square one.
fn without(basis: &[Vec<f64>], mut values: Vec<f64>) -> Vec<f64> {
    for line in basis {
        let slope = dot(line, &values) / values.len() as f64;
        values.iter_mut().zip(line).for_each(|(value, line)| *value -= slope * line);
    }
    standardize(&mut values);
    values
}

fn orthonormal(points: &Points) -> Vec<Vec<f64>> {
    let mut basis = Vec::new();
    for axis in 0..points.dim() {
        basis.push(without(&basis, points.column(axis)));
    }
    basis
}
