//! The *anchors*: the rows (inducing points) through which the low-rank part of an approximate covariance goes.
//!
//! Let LLᵀ be the covariance among the anchors, and k(x) their covariances with a row x. The row's *features* are
//! φ(x) = L⁻¹k(x), and φ(x)ᵀφ(x') is the part of the covariance of two rows that the anchors explain. The anchors are
//! chosen greedily, by a pivoted Cholesky factorisation.
//!
//! The process of the covariates has its own anchors. So has each *field* (the process of a `gp()` term) whose sample
//! paths span several blocks. If they had common anchors, a rough field would act as noise on a smooth process, and
//! hide it.

use faer::{Mat, MatRef};

use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{as_column, mirror, pivoted_factor};
use crate::support::points::all_rows;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

/// A row does not become an anchor once the earlier anchors leave less than this share of a typical row's variance.
const LEAST_UNEXPLAINED_SHARE: f64 = 1e-8;

/// The number of candidate rows for each anchor that is wanted. More candidates cover the rows better, but their
/// covariance matrix grows with the square of their number.
const CANDIDATES_PER_ANCHOR: usize = 2;

/// How the training rows are ordered, which decides where a fair sample of them is found.
#[derive(Clone, Copy)]
pub(super) enum RowOrder {
    /// The first rows are a random sample.
    Random,
    /// The rows of a group follow each other, so the first rows would show few groups.
    ByGroup,
}

/// The anchors of one additive part of the covariance: the covariates' process, or one field.
pub(super) struct AnchorSet {
    covariance: Covariance,
    pub rows: Vec<u32>,
    coordinates: Coordinates<f64>,
    /// L, the Cholesky factor of the covariance among these anchors.
    pub root: Cholesky,
}

/// The anchors of all the parts of a covariance.
pub(super) struct Anchors {
    /// The set of the covariates' process, and then one for each field that has anchors.
    pub sets: Vec<AnchorSet>,
    /// The number of anchors in all the sets.
    pub len: usize,
}

impl Anchors {
    /// Chooses up to `most` anchors for the covariates' process, and as many again for the fields together. If
    /// `field_anchors` from an earlier choice are given, the fields keep those rows.
    pub fn new(
        runtime: &Runtime,
        covariance: &Covariance,
        rows: &Coordinates<f64>,
        order: RowOrder,
        most: usize,
        field_anchors: Option<&[Vec<u32>]>,
    ) -> Result<Self> {
        // A field may have an independent sample path for each level of a grouping. If an average path fills no more
        // than half a block, the field is left to the blocks.
        let spans_blocks = |&at: &usize| {
            let field = &covariance.fields[at];
            let paths = (0..rows.len).map(|row| field.path(&rows.fields[at], row)).fold(1.0, f64::max);
            !field.is_by_level || rows.len as f64 / paths > 0.5 * BLOCK_ROWS as f64
        };
        let anchored_fields: Vec<usize> = (0..covariance.fields.len()).filter(spans_blocks).collect();
        let chosen = |part: &Covariance, most: usize| choose_anchors(runtime, part, rows, order, most);

        let process = Covariance { fields: Vec::new(), ..covariance.clone() };
        let process_rows = chosen(&process, if process.is_zero() { 0 } else { most });
        let mut sets = vec![AnchorSet::new(runtime, process, rows, process_rows)?];
        for (place, &at) in anchored_fields.iter().enumerate() {
            let field = covariance.field_alone(at);
            let field_rows = match field_anchors {
                Some(earlier) => earlier[place].clone(),
                None => chosen(&field, most / anchored_fields.len()),
            };
            sets.push(AnchorSet::new(runtime, field, rows, field_rows)?);
        }
        Ok(Self { len: sets.iter().map(|set| set.rows.len()).sum(), sets })
    }

    /// The features φ, with a row for each anchor and a column for each of the `rows`.
    pub fn features(&self, runtime: &Runtime, rows: &Coordinates<f64>) -> Mat<f64> {
        let of_set =
            |set: &AnchorSet| set.root.solve(set.covariance.between(runtime, &set.coordinates, rows));
        self.sets[1..].iter().fold(of_set(&self.sets[0]), |above, set| faer::concat![[above], [of_set(set)]])
    }

    /// φ(x)ᵀc at each of the `rows`, for the anchors' `coefficients` c. It is computed as k(x)ᵀ(L⁻ᵀc), so that the
    /// features of all the rows are never held at once.
    pub fn sums(&self, runtime: &Runtime, rows: &Coordinates<f64>, coefficients: &[f64]) -> Result<Mat<f64>> {
        let mut sums = Mat::zeros(rows.len, 1);
        let mut remaining = as_column(coefficients);
        for AnchorSet { covariance, coordinates, root, .. } in &self.sets {
            let of_set: MatRef<f64>;
            (of_set, remaining) = remaining.split_at_row(coordinates.len);
            let weights = root.solve_transposed(of_set.to_owned());
            sums += covariance.times(runtime, rows, coordinates, weights.as_ref())?;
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

/// Chooses up to `most` anchors among a sample of the `rows`. Each next anchor is the candidate with the most variance
/// that the earlier anchors leave unexplained.
fn choose_anchors(
    runtime: &Runtime,
    covariance: &Covariance,
    rows: &Coordinates<f64>,
    order: RowOrder,
    most: usize,
) -> Vec<u32> {
    let candidates = match order {
        RowOrder::ByGroup => scattered(rows.len, CANDIDATES_PER_ANCHOR * most),
        RowOrder::Random => all_rows(rows.len.min(CANDIDATES_PER_ANCHOR * most)),
    };
    let coordinates = rows.select::<f64>(&candidates);
    let mut among = covariance.among(runtime, &coordinates);
    mirror(&mut among);
    let variances = covariance.variances(&coordinates);
    let least = LEAST_UNEXPLAINED_SHARE * mean(&variances);
    let (pivots, _) = pivoted_factor(variances, |column| among.col_as_slice(column).to_vec(), most, least);
    pivots.into_iter().map(|pivot| candidates[pivot as usize]).collect()
}
