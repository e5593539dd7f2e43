//! The result of a selection: the model at each penalty, the best of them, and why the path ended.

use crate::model::Model;

/// The models at a decreasing sequence of penalties.
#[derive(Debug, Clone)]
pub struct Path {
    pub steps: Vec<Step>,
    /// The index of the step that the procedure recommends.
    pub best: usize,
    pub stop: Stop,
    /// The model without a penalty, if the procedure found one first and derived the steps by shrinking it.
    pub unpenalized: Option<Selection>,
}

/// The reason why a path ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// No remaining candidate passes the tests that a covariate needs to stay.
    NoEvidence,
    /// The newest covariates improved the held-out error too little.
    SmallImprovement,
    /// The model has as many covariates as the settings allow.
    MaxSelected,
    /// The penalty fell below the least that the path tries.
    LeastLambda,
    /// The caller gave the penalties, and each has its step.
    EndOfLambdas,
}

/// The model at one penalty.
#[derive(Debug, Clone)]
pub struct Step {
    pub lambda: f64,
    pub model: Model,
    /// The root mean square error on the held-out rows or, without any, on training rows that are left out in turn. For
    /// a response that is not Gaussian, the default procedure divides it by that of the empty model.
    pub score: f64,
}

impl Step {
    /// Whether the model has only terms that the caller keeps or fixes, which no penalty can remove.
    pub(super) fn has_selected_nothing(&self) -> bool {
        self.model.terms.iter().all(|term| term.kept || term.fixed)
    }

    /// Whether the model has a covariate that the model of an `earlier` step lacks.
    pub(super) fn adds_covariate_to(&self, earlier: &Self) -> bool {
        self.model.terms.iter().any(|term| !earlier.model.has(term.column))
    }
}

/// A model of chosen covariates, with an allowance for their having been chosen among many.
#[derive(Debug, Clone)]
pub struct Selection {
    pub model: Model,
    /// The part of the model's log-likelihood that may be due to luck in the choice.
    pub selection_bias: f64,
}
