//! Henderson's equations for normal data, with the random effects in units of their prior (Bates et al. 2015).

use faer::Mat;

use crate::data::{Estimate, Grouping};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{Matrix, product};
use crate::support::points::Points;
use crate::support::random::mixed;
use crate::support::runtime::{Result, Runtime};
use crate::support::sparse::{Pattern, SparseCholesky};
use crate::support::stats::dot;

/// The inverse's entries are exact up to so many effects. Beyond, effects share a probe under random signs.
const PROBES: usize = 256;

pub(super) struct System<'a> {
    groupings: &'a [Grouping],
    design: &'a Points,
    /// Each grouping's first effect, and then the number of all.
    firsts: Vec<usize>,
    /// For each row, the effects that act on it, and the places of their pairs among the pattern's values.
    effects: Vec<u32>,
    places: Vec<u32>,
    pattern: Pattern,
}

pub(super) struct Solved<'a> {
    root: SparseCholesky<'a>,
    /// What each row's effects multiply.
    loadings: Points,
    pub effects: Vec<f64>,
    pub beta: Vec<f64>,
    pub beta_information: Matrix,
    /// The weighted squares of the residuals and of the effects.
    pub squares: f64,
    /// Of the data's covariance, and of the information on the linear mean.
    pub log_determinants: [f64; 2],
}

fn pairs(width: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    (0..width).flat_map(|later| (0..=later).map(move |earlier| (later, earlier)))
}

impl<'a> System<'a> {
    pub fn new(groupings: &'a [Grouping], design: &'a Points) -> Result<Self> {
        let mut firsts = vec![0];
        groupings
            .iter()
            .for_each(|own| firsts.push(firsts[firsts.len() - 1] + own.levels() * own.design.dim()));
        let of_row = |row: usize| {
            groupings.iter().zip(&firsts).flat_map(move |(own, first)| {
                let start = first + own.codes[row] as usize * own.design.dim();
                start as u32..(start + own.design.dim()) as u32
            })
        };
        let effects: Vec<u32> = (0..design.len()).flat_map(of_row).collect();
        let width = effects.len() / design.len();
        let entries =
            || effects.chunks_exact(width).flat_map(|own| pairs(width).map(|(a, b)| (own[a], own[b])));
        let pattern = Pattern::new(firsts[groupings.len()], entries().collect())?;
        let places = entries().map(|entry| pattern.place(entry) as u32).collect();
        Ok(Self { groupings, design, firsts, effects, places, pattern })
    }

    fn effects_of(&self, row: usize) -> &[u32] {
        let width = self.effects.len() / self.design.len();
        &self.effects[row * width..][..width]
    }

    /// Given the Cholesky `factors` of the effects' covariances.
    pub fn solve(&self, factors: &[f64], data: &[Estimate]) -> Result<Solved<'_>> {
        let (size, width) = (self.design.dim(), self.effects_of(0).len());
        let owners: Vec<(&Grouping, &[f64], usize)> = Grouping::with_factors(self.groupings, factors)
            .flat_map(|(own, factor)| (0..own.design.dim()).map(move |column| (own, factor, column)))
            .collect();
        let loadings = Points::from_fn(data.len(), width, |row, at| {
            owners[at].0.loading(owners[at].1, row as u32, owners[at].2)
        });
        let side =
            |row: usize, column: usize| self.design.row(row).get(column).copied().unwrap_or(data[row].value);
        let (mut values, mut sides) =
            (self.pattern.identity(), Mat::zeros(self.firsts[self.groupings.len()], size + 1));
        for (row, places) in self.places.chunks_exact(Grouping::place(width, 0)).enumerate() {
            let (own, precision) = (loadings.row(row), data[row].variance.recip());
            pairs(width)
                .zip(places)
                .for_each(|((a, b), &place)| values[place as usize] += precision * own[a] * own[b]);
            for (&effect, loading) in self.effects_of(row).iter().zip(own) {
                (0..=size).for_each(|column| {
                    sides[(effect as usize, column)] += precision * loading * side(row, column)
                });
            }
        }
        let root = self.pattern.factorize(&values)?;
        let solved = root.divide(sides.clone());
        let white =
            Mat::from_fn(data.len(), size + 1, |row, column| side(row, column) / data[row].variance.sqrt());
        let left = product(white.transpose(), white.as_ref()) - product(sides.transpose(), solved.as_ref());
        let (beta_information, scores) =
            (Matrix::from_fn(size, |a, b| left[(a, b)]), &left.col_as_slice(size)[..size]);
        let beta = beta_information.solve(scores);
        let effect =
            |at: usize| solved[(at, size)] - (0..size).map(|a| solved[(at, a)] * beta[a]).sum::<f64>();
        Ok(Solved {
            effects: (0..solved.nrows()).map(effect).collect(),
            squares: left[(size, size)] - dot(scores, &beta),
            log_determinants: [
                root.log_determinant() + data.iter().map(|datum| datum.variance.ln()).sum::<f64>(),
                Cholesky::new(left.submatrix(0, 0, size, size))?.log_determinant(),
            ],
            root,
            loadings,
            beta,
            beta_information,
        })
    }

    /// The linear mean and the effects at a row.
    pub fn mean(&self, solved: &Solved, row: usize) -> f64 {
        let parts = self.effects_of(row).iter().zip(solved.loadings.row(row));
        dot(self.design.row(row), &solved.beta)
            + parts.map(|(&effect, loading)| solved.effects[effect as usize] * loading).sum::<f64>()
    }

    /// For each grouping, a row for each level with its effects.
    pub fn by_level(&self, solved: &Solved) -> Vec<Points> {
        let of = |(own, first): (&Grouping, &usize)| {
            let size = own.design.dim();
            Points::from_fn(own.levels(), size, |level, at| solved.effects[first + level * size + at])
        };
        self.groupings.iter().zip(&self.firsts).map(of).collect()
    }

    /// For each grouping, a row for each level with its effects' covariance given all the other effects; and each row's
    /// variance under those, without its own datum. Their sums suit a prediction, in which the shared errors cancel.
    pub fn given_the_rest(&self, solved: &Solved, data: &[Estimate]) -> (Vec<Points>, Vec<f64>) {
        let (mut first, mut variances) = (0, vec![0.0; data.len()]);
        let of = |own: &Grouping| {
            let size = own.design.dim();
            let loadings = |row: usize, a: usize| solved.loadings.row(row)[first + a];
            let products = |row: usize| {
                (0..size * size).map(move |at| loadings(row, at / size) * loadings(row, at % size))
            };
            let mut blocks =
                Points::from_fn(own.levels(), size * size, |_, at| f64::from(at / size == at % size));
            for (row, &level) in own.codes.iter().enumerate() {
                let sums = blocks.row_mut(level as usize).iter_mut();
                sums.zip(products(row)).for_each(|(sum, product)| *sum += product / data[row].variance);
            }
            for level in 0..blocks.len() {
                let inverse = Matrix::from_fn(size, |a, b| blocks.row(level)[a * size + b]).inverse();
                blocks.row_mut(level).copy_from_slice(&inverse);
            }
            for (row, &level) in own.codes.iter().enumerate() {
                let variance: f64 =
                    blocks.row(level as usize).iter().zip(products(row)).map(|(a, b)| a * b).sum();
                variances[row] += variance / (1.0 - variance / data[row].variance).max(f64::EPSILON);
            }
            first += size;
            blocks
        };
        (self.groupings.iter().map(of).collect(), variances)
    }

    /// Likewise, given only the linear mean.
    pub fn marginal(&self, runtime: &Runtime, solved: &Solved) -> Result<Vec<Points>> {
        let (count, sign) =
            (solved.effects.len(), |at: usize| if mixed(at as u64 + 1) >> 63 == 0 { 1.0 } else { -1.0 });
        let part = PROBES / 8;
        let found = runtime.map_chunks(count.min(PROBES), part, |probes| {
            let entry =
                |at: usize, probe: usize| if at % PROBES == probes.start + probe { sign(at) } else { 0.0 };
            solved.root.divide(Mat::from_fn(count, probes.len(), entry))
        })?;
        let of = |(own, first): (&Grouping, &usize)| {
            let size = own.design.dim();
            Points::from_fn(own.levels(), size * size, |level, at| {
                let (a, b) = (first + level * size + at / size, first + level * size + at % size);
                sign(b) * found[b % PROBES / part][(a, b % part)]
            })
        };
        Ok(self.groupings.iter().zip(&self.firsts).map(of).collect())
    }
}
