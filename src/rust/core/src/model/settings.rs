//! The tuning of a fit. The R side documents and validates each field.

use super::LEAST_NUGGET;
use super::budget::Budget;
use crate::likelihood::Kernel;

/// How a procedure measures covariates, and where its parameters start.
#[derive(Debug, Clone, Copy)]
pub struct Conventions {
    /// Whether a covariate's unit is the spread of its bulk rather than its standard deviation.
    pub units_by_bulk: bool,
    pub variance: f64,
    pub nugget: f64,
}

impl Default for Conventions {
    fn default() -> Self {
        Self { units_by_bulk: true, variance: 0.7, nugget: 0.4 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ordering {
    /// Maximin where it is cheap and matters, otherwise random.
    Auto,
    Maximin,
    Random,
}

/// Starting values, in the columns' own units, and which of them may not move.
#[derive(Debug, Clone)]
pub struct Start {
    pub variance: f64,
    pub relevances: Vec<f64>,
    pub nugget: f64,
    pub fixed_variance: bool,
    pub fixed_columns: Vec<usize>,
    pub fixed_nugget: bool,
}

/// Something for each refinement: whether it was adopted or, in the settings, forced. There `None` lets
/// the data decide.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Refinements<T> {
    pub warp: T,
    pub additive: T,
    pub background: T,
    pub varying_noise: T,
    pub rotation: T,
    pub warp_response: T,
}

#[derive(Debug, Clone)]
pub struct Settings {
    pub conventions: Conventions,
    /// `None` compares the Matérn kernels.
    pub kernel: Option<Kernel>,
    /// `None` lets each stage choose its number of neighbours.
    pub m: Option<usize>,
    /// Candidates added in a forward step.
    pub k: usize,
    /// The exponent of the bridge penalty.
    pub gamma: f64,
    /// Iterations that the adaptive penalty remembers.
    pub kappa: usize,
    /// Summands in each stochastic step; `None` takes full steps on a fixed set of them.
    pub batch_size: Option<usize>,
    pub max_iter: usize,
    /// The least share of the held-out error that a new covariate must remove.
    pub min_improvement: Option<f64>,
    pub ordering: Ordering,
    pub max_selected: usize,
    /// Columns that are always in the model.
    pub keep: Vec<usize>,
    pub start: Option<Start>,
    /// Whether the response is an exact function of the candidates. Its nugget is then held, and only steadies the algebra.
    pub is_exact: bool,
    /// Whether the columns are still being sought. What the missing ones do then acts as noise, even in an exact response.
    pub is_searching: bool,
    /// The columns of an earlier fit, which a search tries first.
    pub proposed: Vec<usize>,
    /// Whether gross outliers in the response are discounted.
    pub robust: bool,
    /// Whether replicates are merged, and copied records count once.
    pub merges: bool,
    /// Whether intervals are matched to the leave-one-out errors.
    pub calibrates: bool,
    /// Whether the model came from a selection, which drawn models may then depart from.
    pub reselects: bool,
    /// Whether every prediction is for a new group, so that a group is left out whole.
    pub predicts_new_groups: bool,
    pub refinements: Refinements<Option<bool>>,
    /// The same choice for the trees, which are no part of a process.
    pub trees: Option<bool>,
    /// The columns of the linear mean that are adjusted for the candidates, each as a combination of the design's.
    pub adjusted: Vec<Vec<f64>>,
    /// A kept column whose effect is asked for row by row.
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
            is_searching: false,
            proposed: Vec::new(),
            robust: true,
            merges: true,
            calibrates: true,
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
    pub(crate) fn map<U>(self, of: impl Fn(T) -> U) -> Refinements<U> {
        let [warp, additive, background, varying_noise, rotation, warp_response] = self.all().map(of);
        Refinements { warp, additive, background, varying_noise, rotation, warp_response }
    }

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
    pub(crate) fn or(self, other: Self) -> Self {
        let [warp, additive, background, varying_noise, rotation, warp_response] =
            std::array::from_fn(|at| self.all()[at] || other.all()[at]);
        Self { warp, additive, background, varying_noise, rotation, warp_response }
    }
}

impl Settings {
    pub(crate) fn fixes_variance(&self) -> bool {
        self.start.as_ref().is_some_and(|start| start.fixed_variance)
    }

    pub(crate) fn fixes_nugget(&self) -> bool {
        if self.is_exact {
            !self.is_searching
        } else {
            self.start.as_ref().is_some_and(|start| start.fixed_nugget)
        }
    }

    /// The nugget of an exact response.
    pub(crate) fn held_nugget(&self) -> f64 {
        self.start.as_ref().filter(|start| start.fixed_nugget).map_or(LEAST_NUGGET, |start| start.nugget)
    }
}
