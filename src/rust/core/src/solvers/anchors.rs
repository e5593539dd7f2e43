//! The rows through which the low-rank part of a covariance goes.
//!
//! The process of the covariates has its own anchors, and so has each field whose paths span several blocks. At common anchors a
//! rough field would be noise to a smooth process, and hide it.

use faer::{Mat, MatRef};

use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{as_column, mirror, pivoted_factor};
use crate::support::points::all_rows;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

/// A row is no anchor once the others explain all but this share of its variance.
const EXPLAINED: f64 = 1e-8;

/// The anchors of one part of the covariance.
pub(super) struct AnchorSet {
    covariance: Covariance,
    pub rows: Vec<u32>,
    coordinates: Coordinates<f64>,
    /// The Cholesky factor of their covariance.
    pub root: Cholesky,
}

pub(super) struct Anchors {
    /// That of the covariates' process comes first.
    pub sets: Vec<AnchorSet>,
    pub len: usize,
}

impl Anchors {
    /// At `most` so many for the covariates' process, and as many for the fields together. Those of the fields are the
    /// rows of an earlier choice, if one is `kept`.
    pub fn new(
        runtime: &Runtime,
        covariance: &Covariance,
        (rows, has_groups): (&Coordinates<f64>, bool),
        most: usize,
        kept: Option<&[Vec<u32>]>,
    ) -> Result<Self> {
        let spans_blocks = |&at: &usize| {
            let field = &covariance.fields[at];
            let paths = (0..rows.len).map(|row| field.path(&rows.fields[at], row)).fold(1.0, f64::max);
            !field.is_by_level || rows.len as f64 / paths > 0.5 * BLOCK_ROWS as f64
        };
        let shared: Vec<usize> = (0..covariance.fields.len()).filter(spans_blocks).collect();
        let chosen = |part: &Covariance, most: usize| choose(runtime, part, rows, has_groups, most);
        let process = Covariance { fields: Vec::new(), ..covariance.clone() };
        let own = chosen(&process, if process.is_zero() { 0 } else { most });
        let mut sets = vec![AnchorSet::new(runtime, process, rows, own)?];
        for (place, &at) in shared.iter().enumerate() {
            let field = covariance.field_alone(at);
            let own = kept.map_or_else(|| chosen(&field, most / shared.len()), |kept| kept[place].clone());
            sets.push(AnchorSet::new(runtime, field, rows, own)?);
        }
        Ok(Self { len: sets.iter().map(|set| set.rows.len()).sum(), sets })
    }

    /// A row for each anchor and a column for each of the `rows`. Their inner products are the low-rank part.
    pub fn features(&self, runtime: &Runtime, rows: &Coordinates<f64>) -> Mat<f64> {
        let of = |set: &AnchorSet| set.root.solve(set.covariance.between(runtime, &set.coordinates, rows));
        self.sets[1..].iter().fold(of(&self.sets[0]), |above, set| faer::concat![[above], [of(set)]])
    }

    /// The features of some `rows` times their `coefficients`, without ever holding them all.
    pub fn sums(&self, runtime: &Runtime, rows: &Coordinates<f64>, coefficients: &[f64]) -> Result<Mat<f64>> {
        let (mut sums, mut rest) = (Mat::zeros(rows.len, 1), as_column(coefficients));
        for AnchorSet { covariance, coordinates, root, .. } in &self.sets {
            let own: MatRef<f64>;
            (own, rest) = rest.split_at_row(coordinates.len);
            sums += covariance.times(
                runtime,
                rows,
                coordinates,
                root.solve_transposed(own.to_owned()).as_ref(),
            )?;
        }
        Ok(sums)
    }
}

impl AnchorSet {
    fn new(
        runtime: &Runtime,
        covariance: Covariance,
        all: &Coordinates<f64>,
        rows: Vec<u32>,
    ) -> Result<Self> {
        let coordinates = all.select(&rows);
        let root = Cholesky::jittered(runtime, || covariance.among(runtime, &coordinates))?;
        Ok(Self { covariance, rows, coordinates, root })
    }
}

/// At `most` so many rows out of twice as many: each time the one that those before explain least.
fn choose(
    runtime: &Runtime,
    covariance: &Covariance,
    rows: &Coordinates<f64>,
    has_groups: bool,
    most: usize,
) -> Vec<u32> {
    // The rows of a group follow each other, so the first ones would show few groups.
    let candidates =
        if has_groups { scattered(rows.len, 2 * most) } else { all_rows(rows.len.min(2 * most)) };
    let coordinates = rows.select::<f64>(&candidates);
    let mut among = covariance.among(runtime, &coordinates);
    mirror(&mut among);
    let variances = covariance.variances(&coordinates);
    let least = EXPLAINED * mean(&variances);
    let (pivots, _) = pivoted_factor(variances, |column| among.col_as_slice(column).to_vec(), most, least);
    pivots.into_iter().map(|pivot| candidates[pivot as usize]).collect()
}
