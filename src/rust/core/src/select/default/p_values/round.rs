//! The p-value of one column, or of one set of columns, beside the columns that a round of tests holds fixed.
//!
//! Four score tests are made: of a line in the column, a gentle curve, a fine curve, and the column's products with the
//! model's leading covariates. The weighted Bonferroni rule joins them: p = min pₖ / wₖ, where the wₖ sum to one.
//! A row's *score* is the slope of the log-likelihood in that row's mean, under the search's model without the column.

use faer::Mat;

use super::partners::{HELD_PARTNERS, Partner};
use crate::model::Model;
use crate::select::default::clusters::Clusters;
use crate::select::default::score_test::{CURVE_FEATURES, Nuisance, Scores, Whitening, basis};
use crate::select::default::stage::Stage;
use crate::support::cholesky::Cholesky;
use crate::support::runtime::Result;

/// The tests of a line, a gentle curve and a fine curve have these weights, and the test of products has the rest.
const WEIGHTS_OF_SHAPES: [f64; 3] = [0.5, 0.25, 0.1];
const WEIGHT_OF_PRODUCTS: f64 = 0.15;

/// A tested column is multiplied by at most this many features of the model's covariates.
const MOST_PRODUCTS: usize = 3 * CURVE_FEATURES;

/// The model without a chosen column takes at most this many steps towards its optimum.
const STEPS_OF_REFIT: usize = 3;

/// What the tests of all candidates share.
pub(super) struct Round<'a> {
    stage: &'a Stage<'a>,
    model: &'a Model,
    /// For each column, the columns that could stand in for it, the closest first.
    partners: Vec<Vec<Partner>>,
    whitening: Whitening<'a>,
    /// The features of the linear mean and of the held columns.
    nuisance: Nuisance,
    /// The Cholesky factor for regressions on all those features.
    root: Cholesky,
    /// The whitened scores under the whole model, with a column for each latent function.
    scores: Mat<f64>,
    multipliers: Vec<Multiplier>,
}

/// A line or an indicator of one of the model's covariates, by which the test of products multiplies a tested column.
struct Multiplier {
    column: usize,
    values: Vec<f64>,
}

/// The residuals of some columns from a regression on the features that a test holds fixed.
struct NuisanceResiduals {
    columns: Mat<f64>,
    /// The share of the rows' degrees of freedom that the regression leaves.
    free_share: f64,
}

impl<'a> Round<'a> {
    /// The `held` columns must begin with those of the `model`, the most relevant first.
    pub fn new(
        stage: &'a Stage<'a>,
        model: &'a Model,
        held: &[usize],
        partners: Vec<Vec<Partner>>,
    ) -> Result<Self> {
        let whitening = Whitening::new(stage, model)?;
        let nuisance = Nuisance::of_columns(stage, &whitening, held, CURVE_FEATURES);
        let multipliers_of = |&column: &usize| {
            let features = basis(stage, column, stage.len(), 1).into_iter().take(CURVE_FEATURES);
            features.map(move |values| Multiplier { column, values })
        };
        let multipliers =
            held[..model.terms.len()].iter().flat_map(multipliers_of).take(MOST_PRODUCTS).collect();
        let root = nuisance.root_of_all()?;
        let scores = whitened_scores(stage, &whitening, model)?;
        Ok(Self { stage, model, partners, whitening, nuisance, root, scores, multipliers })
    }

    /// Returns the logarithm of the p-value of a `set` of columns together. The features are the curves of its first
    /// column, and then the lines of the others. Several latent functions get Bonferroni's correction.
    pub fn log_p_value(&self, set: &[usize]) -> Result<f64> {
        let stage = self.stage;
        let rows = stage.len();
        let mut features = basis(stage, set[0], rows, self.fine_features());
        features.extend(set[1..].iter().flat_map(|&column| basis(stage, column, rows, 1)));
        if features.is_empty() {
            return Ok(0.0);
        }
        let scores = self.scores_without(set)?;
        let feature_count = features.len();
        let functions = scores.ncols();

        // The features and the scores lose the nuisance side by side, in one matrix.
        let NuisanceResiduals { columns: residuals, free_share } =
            self.without_nuisance(set, faer::concat![[self.whitening.features(&features), scores]])?;
        let multipliers: Vec<&Multiplier> =
            self.multipliers.iter().filter(|multiplier| !set.contains(&multiplier.column)).collect();
        let products = Mat::from_fn(rows, multipliers.len(), |row, at| {
            residuals[(row, 0)] * multipliers[at].values[row]
        });
        let clusters = Clusters::for_p_value(&stage.working.observed, &features[0]);
        let is_factor = stage.problem.covariates.levels(set[0]).is_some();
        let sizes_of_shapes = if is_factor {
            [feature_count; 3]
        } else {
            [1, CURVE_FEATURES.min(feature_count), feature_count]
        };

        let of_function = |function: usize| {
            let values = residuals.col_as_slice(feature_count + function);
            let scores = Scores { values, free_share, clusters: &clusters };
            let of_shapes = scores.nested_tests(residuals.subcols(0, feature_count));
            let of_products = scores.nested_tests(products.as_ref()).last().copied();
            weighted_bonferroni(&of_shapes, sizes_of_shapes, of_products)
        };
        Ok(((0..functions).map(of_function).fold(0.0, f64::min) + (functions as f64).ln()).min(0.0))
    }

    /// Returns the number of features in a fine curve, which grows as the cube root of the rows, within limits.
    fn fine_features(&self) -> usize {
        ((self.stage.len() as f64).cbrt() as usize).clamp(2 * CURVE_FEATURES, 4 * CURVE_FEATURES)
    }

    /// Returns the whitened scores under the model without the `set`. That takes a refit if the model has any of it.
    fn scores_without(&self, set: &[usize]) -> Result<Mat<f64>> {
        let Self { stage, model, .. } = *self;
        if !set.iter().any(|&column| model.has(column)) {
            return Ok(self.scores.clone());
        }
        let other_terms = model.terms.iter().filter(|term| !set.contains(&term.column)).cloned().collect();
        let reduced = stage.tune(&stage.with_terms(model, other_terms), STEPS_OF_REFIT)?.model;
        whitened_scores(stage, &self.whitening, &stage.with_best_fields(&reduced)?)
    }

    /// Regresses some whitened `columns` on the linear mean, the held columns outside the `set`, and its partners.
    fn without_nuisance(&self, set: &[usize], columns: Mat<f64>) -> Result<NuisanceResiduals> {
        let (rows, count) = columns.shape();
        let owners = &self.nuisance.owners;
        let is_held = |feature: usize| owners[feature].is_none_or(|owner| !set.contains(&owner));
        let held_count = (0..owners.len()).filter(|&feature| is_held(feature)).count();
        let root_without_set =
            (held_count < owners.len()).then(|| self.nuisance.root(is_held)).transpose()?;
        let partner_features = self.partner_features(set);

        // The regression has two steps, so that most tests can share the factor of the first. The columns and the
        // partners lose the held features, and the columns then lose what is left of the partners.
        let all = faer::concat![[columns, self.whitening.features(&partner_features)]];
        let left = self.nuisance.residuals(root_without_set.as_ref().unwrap_or(&self.root), all.as_ref());
        let partners = Nuisance::new(left.subcols(count, partner_features.len()).to_owned());
        Ok(NuisanceResiduals {
            columns: partners.residuals(&partners.root_of_all()?, left.subcols(0, count)),
            free_share: (1.0 - (held_count + partner_features.len()) as f64 / rows as f64).max(0.0),
        })
    }

    /// Returns the features of the closest partners of the `set`'s first column, except those that are held already.
    fn partner_features(&self, set: &[usize]) -> Vec<Vec<f64>> {
        let partners = self.partners[set[0]].iter().map(|partner| partner.column);
        let mut features = Vec::new();
        for (rank, partner) in
            partners.filter(|partner| !set.contains(partner)).take(HELD_PARTNERS).enumerate()
        {
            // The closer half of the partners may share the tested column's fine curves too.
            let count = if 2 * rank < HELD_PARTNERS { self.fine_features() } else { CURVE_FEATURES };
            let already_held = self.nuisance.owners.iter().filter(|&&owner| owner == Some(partner)).count();
            features
                .extend(basis(self.stage, partner, self.stage.len(), count).into_iter().skip(already_held));
        }
        features
    }
}

/// Returns the whitened scores under a `model`, with a column for each latent function.
fn whitened_scores(stage: &Stage, whitening: &Whitening, model: &Model) -> Result<Mat<f64>> {
    Ok(whitening.scores(&stage.split_by_function(&stage.summands(model)?.scores)))
}

/// Returns the logarithm of min pₖ / wₖ over the four tests. `nested` has ln p for the first feature, the first two,
/// and so on. The three tests of shapes use these `sizes` of features, and tests of equal size pool their weights.
fn weighted_bonferroni(nested: &[f64], sizes: [usize; 3], of_products: Option<f64>) -> f64 {
    let weight = |size: usize| {
        let of_equal_size = sizes.into_iter().zip(WEIGHTS_OF_SHAPES).filter(|&(other, _)| other == size);
        of_equal_size.map(|(_, weight)| weight).sum::<f64>()
    };
    let of_products = of_products.map_or(0.0, |log_p| log_p - WEIGHT_OF_PRODUCTS.ln());
    sizes.iter().map(|&size| nested[size - 1] - weight(size).ln()).fold(of_products, f64::min)
}
