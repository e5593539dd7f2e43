//! The caller's choices for a fit, as plain values that every stage reads.
//!
//! Most fields come from `vgpr_control()` or from the arguments of the fitting function. The R side documents and
//! validates them, so the core takes them as they are. An `Option` that is `None` leaves the choice to the fit.
//!
//! A *relevance* is a covariate's inverse range, and the *nugget* is the noise variance as a share of the process's.

use super::LEAST_NUGGET;
use super::budget::Budget;
use crate::likelihood::Kernel;

/// The choices in which the default procedure and the paper's differ: the covariates' units and the starting values.
#[derive(Debug, Clone, Copy)]
pub struct Conventions {
    /// Whether a covariate's unit is the spread of its central 90%, rather than its standard deviation.
    pub units_by_bulk: bool,
    /// The process's starting variance, for a response of unit variance.
    pub variance: f64,
    /// The starting nugget.
    pub nugget: f64,
}

impl Default for Conventions {
    fn default() -> Self {
        Self { units_by_bulk: true, variance: 0.7, nugget: 0.4 }
    }
}

/// The order of the rows in Vecchia's approximation, where each row conditions on earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ordering {
    /// Maximin, unless there are so many rows that it would be slow. The order is then random.
    Auto,
    /// Each next row is the one farthest from all the rows before it.
    Maximin,
    Random,
}

/// Starting values that the caller gave, and which of them must stay fixed.
#[derive(Debug, Clone)]
pub struct Start {
    pub variance: f64,
    /// A relevance for every column, in that column's own units.
    pub relevances: Vec<f64>,
    pub nugget: f64,
    pub fixed_variance: bool,
    /// The columns whose relevances are fixed.
    pub fixed_columns: Vec<usize>,
    pub fixed_nugget: bool,
}

/// One value for each *refinement*, which is a part that the predicting model may add to the stationary process.
///
/// In a result, a `bool` says whether the part was adopted. In the settings, `Some` forces or forbids the part, and
/// `None` lets the data decide.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Refinements<T> {
    /// A learnt increasing transformation of each numeric covariate.
    pub warp: T,
    /// A product kernel along the axes, for main effects and their interactions.
    pub additive: T,
    /// A ridge regression and a smooth process on columns that matter only together.
    pub background: T,
    /// A noise variance that follows the covariates.
    pub varying_noise: T,
    /// Sums of columns as further coordinates.
    pub rotation: T,
    /// A learnt power transformation of a Gaussian response.
    pub warp_response: T,
}

/// Everything that the caller decides about a fit, apart from its data.
#[derive(Debug, Clone)]
pub struct Settings {
    pub conventions: Conventions,
    /// The process's kernel. With `None`, the fit compares the Matérn kernels.
    pub kernel: Option<Kernel>,
    /// The number of neighbours that a row conditions on. With `None`, each stage chooses its own.
    pub m: Option<usize>,
    /// The number of candidates that a forward step of the selection adds.
    pub k: usize,
    /// The exponent γ of the bridge penalty on the squared relevances.
    pub gamma: f64,
    /// The number κ of earlier iterates that the adaptive bridge penalty remembers.
    pub kappa: usize,
    /// The number of rows whose likelihood terms each stochastic step draws. With `None`, every step uses the same set.
    pub batch_size: Option<usize>,
    /// The most steps of one run of an optimiser.
    pub max_iter: usize,
    /// The share of the held-out error that a new covariate must remove for the path to go on.
    pub min_improvement: Option<f64>,
    pub ordering: Ordering,
    /// The most covariates that a selection may choose.
    pub max_selected: usize,
    /// Columns that are always in the model.
    pub keep: Vec<usize>,
    pub start: Option<Start>,
    /// Whether the response is a function of the candidates without any noise. The nugget is then held fixed, and
    /// serves only to keep the algebra stable.
    pub is_exact: bool,
    /// Whether the nugget of a response without noise may move. It may while the covariates are being selected, since
    /// the effects of the missing ones then act as noise. Any other response leaves this flag unset.
    pub frees_exact_nugget: bool,
    /// The columns of an earlier fit, which a search tries first.
    pub proposed: Vec<usize>,
    /// Whether gross outliers in the response are discounted.
    pub robust: bool,
    /// Whether rows with the same covariates are merged into their mean, and copies of a row count only once.
    pub merges: bool,
    /// Whether intervals are matched to the leave-one-out errors.
    pub calibrates: bool,
    /// Whether the fit may choose a cheaper or a better approximation than Vecchia's on all the rows. The published
    /// method, fixed parameters and an `m` that takes in all the rows each ask for Vecchia's own numbers.
    pub chooses_approximation: bool,
    /// Whether the columns came from a selection. Models that are drawn from the posterior may then drop some of them.
    pub reselects: bool,
    /// Whether every prediction will be for a new group, so that a left-out error must leave out the row's whole group.
    pub predicts_new_groups: bool,
    pub refinements: Refinements<Option<bool>>,
    /// Whether boosted trees are forced or forbidden. With `None`, the data decide.
    pub trees: Option<bool>,
    /// The columns of the linear mean that are adjusted for confounding by the candidates. Each is given by its weights
    /// on the design's columns.
    pub adjusted: Vec<Vec<f64>>,
    /// The kept column whose effect is wanted for each row, if there is one.
    pub treatment: Option<usize>,
    pub budget: Budget,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            conventions: Conventions::default(),
            kernel: None,
            m: None,
            k: 5,
            gamma: 0.25,
            kappa: 2,
            batch_size: None,
            max_iter: 200,
            min_improvement: None,
            ordering: Ordering::Auto,
            max_selected: 100,
            keep: Vec::new(),
            start: None,
            is_exact: false,
            frees_exact_nugget: false,
            proposed: Vec::new(),
            robust: true,
            merges: true,
            calibrates: true,
            chooses_approximation: true,
            reselects: true,
            predicts_new_groups: true,
            refinements: Refinements::default(),
            trees: None,
            adjusted: Vec::new(),
            treatment: None,
            budget: Budget::default(),
            seed: 0,
        }
    }
}

impl<T: Copy> Refinements<T> {
    /// Applies `convert` to each refinement's value.
    pub(crate) fn map<U>(self, convert: impl Fn(T) -> U) -> Refinements<U> {
        let [warp, additive, background, varying_noise, rotation, warp_response] = self.all().map(convert);
        Refinements { warp, additive, background, varying_noise, rotation, warp_response }
    }

    /// The values in the order of the fields.
    pub(crate) fn all(self) -> [T; 6] {
        [self.warp, self.additive, self.background, self.varying_noise, self.rotation, self.warp_response]
    }
}

impl Refinements<Option<bool>> {
    pub(crate) fn forces_any(self) -> bool {
        self.all().contains(&Some(true))
    }

    pub(crate) fn forbids_all(self) -> bool {
        self.all() == [Some(false); 6]
    }
}

impl Refinements<bool> {
    /// The refinements that either `self` or `other` has adopted.
    pub(crate) fn or(self, other: Self) -> Self {
        let [warp, additive, background, varying_noise, rotation, warp_response] =
            std::array::from_fn(|at| self.all()[at] || other.all()[at]);
        Self { warp, additive, background, varying_noise, rotation, warp_response }
    }
}

impl Settings {
    /// Whether the process's variance must stay at its starting value.
    pub(crate) fn fixes_variance(&self) -> bool {
        self.start.as_ref().is_some_and(|start| start.fixed_variance)
    }

    /// Whether the nugget must stay as it is. For a response without noise that holds once the search is over, and for
    /// any other response only if the caller has fixed the nugget.
    pub(crate) fn fixes_nugget(&self) -> bool {
        if self.is_exact {
            !self.frees_exact_nugget
        } else {
            self.start.as_ref().is_some_and(|start| start.fixed_nugget)
        }
    }

    /// The nugget at which a response without noise is fitted: the caller's if that is fixed, and otherwise the least
    /// allowed.
    pub(crate) fn held_nugget(&self) -> f64 {
        self.start.as_ref().filter(|start| start.fixed_nugget).map_or(LEAST_NUGGET, |start| start.nugget)
    }
}
