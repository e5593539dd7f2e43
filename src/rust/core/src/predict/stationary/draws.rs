//! Joint draws of a stationary model less its predictive mean, by Vecchia's approximation.
//!
//! The new rows follow the training rows, in maximin order, and are drawn one after another. A row's deviation is
//!
//! dᵢ = Σⱼ wᵢⱼ dⱼ + sᵢ zᵢ,
//!
//! where j runs over its neighbours among the earlier new rows, w are its kriging weights, s is its conditional
//! standard deviation and z is standard normal. Training rows are observed and so deviate by zero, but they lower w and
//! s. The error of the linear mean's coefficients is drawn apart and added.

use faer::{Mat, MatRef};

use super::predictor::Predictor;
use crate::data::noise_at;
use crate::geometry::{ConditioningSets, NONE, OrderedIndex, maximin_order};
use crate::likelihood::{Conditionals, Vecchia};
use crate::predict::inputs::Inputs;
use crate::predict::questions::DrawnDeviations;
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};

/// New points have no noise and may coincide. This nugget keeps their correlation matrices positive definite.
const JITTER: f64 = 1e-11;

/// Draws the deviations at the `inputs`.
///
/// Each row conditions on its `m` nearest training rows and on its `m` nearest earlier new rows. The two kinds are
/// sought apart, since in one search a fine grid of new rows would crowd the data out.
pub(super) fn deviations(
    runtime: &Runtime,
    predictor: &Predictor,
    inputs: &Inputs,
    normals: Normals,
    m: usize,
) -> Result<DrawnDeviations> {
    let model = &predictor.model;
    let count = inputs.len();
    let targets = model.points_of(&inputs.table);
    let space = model.space(&targets);
    let among_training = predictor.index.nearest(runtime, &space, predictor.neighbors(m))?;
    let order = maximin_order(runtime, &space)?;
    let among_new =
        OrderedIndex::new(space, Some(order), None).all_blocks(runtime, predictor.neighbors(m))?;
    let weights = kriging_weights(runtime, predictor, &targets, &among_new, &among_training)?;

    let mut process = Points::from_fn(count, normals.draws, |_, _| 0.0);
    let innovations = normals.stream(0).matrix(count);
    for (block, &target) in among_new.targets.iter().enumerate() {
        runtime.check()?;
        let sd = (weights.variances[block] * model.variance).sqrt();
        let mut draws: Vec<f64> = innovations.row(target as usize).iter().map(|normal| sd * normal).collect();
        let neighbors = among_new.neighbors_of(block).iter().zip(weights.row(block));
        for (&row, weight) in neighbors.filter(|&(&row, _)| row != NONE) {
            draws
                .iter_mut()
                .zip(process.row(row as usize))
                .for_each(|(draw, earlier)| *draw += weight * earlier);
        }
        process.row_mut(target as usize).copy_from_slice(&draws);
    }

    let kriged = predictor.krige(runtime, inputs, Some(m))?;
    let errors = coefficient_errors(predictor, normals.stream(1))?;
    let unexplained_design = MatRef::from_row_major_slice(&kriged.unexplained_design, count, errors.nrows());
    let linear = product(unexplained_design, errors.as_ref());
    Ok(DrawnDeviations {
        draws: Points::from_fn(count, normals.draws, |row, draw| {
            process.row(row)[draw] + linear[(row, draw)]
        }),
        variances: kriged.beliefs.iter().map(|belief| belief.variance).collect(),
    })
}

/// Returns the kriging weights and the conditional variance of each of the `targets`, in the order of the blocks
/// `among_new`. A target's weights are first those of its new neighbours, and then those of its training neighbours.
fn kriging_weights(
    runtime: &Runtime,
    predictor: &Predictor,
    targets: &Points,
    among_new: &ConditioningSets,
    among_training: &ConditioningSets,
) -> Result<Conditionals> {
    let model = &predictor.model;
    let known = predictor.points.len();
    let total = known + targets.len();
    // In the joint list of points, the new ones are numbered after the known ones.
    let renumbered = |&row: &u32| if row == NONE { NONE } else { row + known as u32 };
    let neighbors_of = |(block, &target): (usize, &u32)| {
        let new = among_new.neighbors_of(block).iter().map(renumbered);
        new.chain(among_training.neighbors_of(target as usize).iter().copied())
    };
    let blocks = ConditioningSets {
        m: among_training.m + among_new.m,
        targets: among_new.targets.iter().map(renumbered).collect(),
        neighbors: among_new.targets.iter().enumerate().flat_map(neighbors_of).collect(),
    };
    let points = Points::from_fn(total, targets.dim(), |row, axis| {
        if row < known { predictor.points.row(row)[axis] } else { targets.row(row - known)[axis] }
    });
    // A point's noise is a multiple of the model's nugget.
    let noise_of_new = (JITTER / model.nugget).min(1.0);
    let noise: Vec<f64> = (0..total)
        .map(|row| if row < known { noise_at(&predictor.noise, row) } else { noise_of_new })
        .collect();
    Vecchia::new(&model.correlation(), &points, &blocks).with_noise(&noise).conditional_weights(runtime)
}

/// Draws the errors of the uncertain coefficients, with a column for each draw. If their covariance is C = LLᵀ and z is
/// standard normal, the errors are Lz = CL⁻ᵀz.
fn coefficient_errors(predictor: &Predictor, normals: Normals) -> Result<Mat<f64>> {
    let size = predictor.covariance.len().isqrt();
    let covariance = MatRef::from_column_major_slice(&predictor.covariance, size, size);
    Ok(product(covariance, Cholesky::new(covariance)?.solve_transposed(normals.matrix(size)).as_ref()))
}
