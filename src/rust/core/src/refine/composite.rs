//! A model of several parts: the joint process, main effects, a background and noise.
//!
//! All parts but the joint process are *features* with normal coefficients, in groups that share a variance.

use super::additive::MainEffect;
use crate::model::{Model, Settings};

/// What a parameter belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plain,
    Warp,
    Additive,
    Background,
}

/// All parameters are positive, and have normal priors on their logarithms, centred where they start.
#[derive(Debug, Clone, Copy)]
pub(super) struct Parameter {
    pub value: f64,
    pub role: Role,
    /// The prior's standard deviation; zero holds the parameter where it is.
    pub spread: f64,
    /// The term whose relevance it is part of.
    pub term: Option<usize>,
}

impl Parameter {
    /// The slope of the value in its logarithm; zero where it is held.
    pub fn free_value(&self) -> f64 {
        if self.spread > 0.0 { self.value } else { 0.0 }
    }
}

/// Prior standard deviations. A term's shapes also share a factor, the term's relevance.
pub(super) const RELEVANCE_SPREAD: f64 = 1.5;
const SHAPE_SPREAD: f64 = 1.5;
const VARIANCE_SPREAD: f64 = 1.5;
const PART_SPREAD: f64 = 3.0;

#[derive(Debug, Clone, Copy)]
pub(super) struct Group {
    pub size: usize,
    pub variance: f64,
    pub role: Role,
}

#[derive(Debug, Clone)]
pub(super) struct Composite {
    /// The joint process. Its terms' columns are those of a table; its nugget and mean are not used.
    pub model: Model,
    /// The variance of a datum of unit noise.
    pub noise: f64,
    /// The variance of what the rows of one of the caller's groups have in common.
    pub shared: f64,
    /// The scale of all the variances, against which their priors and starts are set.
    pub unit: f64,
    pub effects: Vec<MainEffect>,
    /// Those of the effects, and then those of the background.
    pub groups: Vec<Group>,
}

impl Composite {
    pub fn has(&self, role: Role) -> bool {
        match role {
            Role::Warp => self.model.terms.iter().any(|term| term.warp.is_some()),
            _ => self.groups.iter().any(|group| group.role == role),
        }
    }

    /// Each term's relevance or its shapes' weights; the process's, the noise's and the shared variance;
    /// and each group's.
    pub fn parameters(&self, settings: &Settings, is_gaussian: bool) -> Vec<Parameter> {
        let mut parameters = Vec::new();
        for (index, term) in self.model.terms.iter().enumerate() {
            let of_term = |value: f64, role, spread: f64| Parameter {
                value,
                role,
                spread: if term.fixed { 0.0 } else { spread },
                term: Some(index),
            };
            match &term.warp {
                None => {
                    parameters.push(of_term(term.squared_relevance.sqrt(), Role::Plain, RELEVANCE_SPREAD))
                }
                Some(warp) => parameters.extend(warp.weights.iter().enumerate().map(|(shape, &weight)| {
                    of_term(weight, if shape == 0 { Role::Plain } else { Role::Warp }, SHAPE_SPREAD)
                })),
            }
        }
        let variance = |value, role, spread: f64, is_free: bool| Parameter {
            value,
            role,
            spread: spread * f64::from(is_free),
            term: None,
        };
        let has_process = !self.model.terms.is_empty() && !settings.fixes_variance();
        parameters.extend([
            variance(self.model.variance, Role::Plain, VARIANCE_SPREAD, has_process),
            variance(self.noise, Role::Plain, PART_SPREAD, is_gaussian && !settings.fixes_nugget()),
            variance(self.shared, Role::Plain, PART_SPREAD, self.shared > 0.0),
        ]);
        parameters
            .extend(self.groups.iter().map(|group| variance(group.variance, group.role, PART_SPREAD, true)));
        parameters
    }

    /// Multiplies the variances of all but the noise.
    pub fn stretch(&mut self, factor: f64) {
        let groups = self.groups.iter_mut().map(|group| &mut group.variance);
        groups
            .chain([&mut self.model.variance, &mut self.shared, &mut self.unit])
            .for_each(|variance| *variance *= factor);
    }

    /// With each parameter multiplied by the exponential of its step.
    pub fn moved(&self, steps: &[f64]) -> Self {
        let mut moved = self.clone();
        let mut steps = steps.iter().map(|step| step.exp());
        let mut factor = || steps.next().expect("a step for each parameter");
        for term in &mut moved.model.terms {
            match &mut term.warp {
                None => term.squared_relevance *= factor().powi(2),
                Some(warp) => warp.weights.iter_mut().for_each(|weight| *weight *= factor()),
            }
        }
        for variance in [&mut moved.model.variance, &mut moved.noise, &mut moved.shared] {
            *variance *= factor();
        }
        moved.groups.iter_mut().for_each(|group| group.variance *= factor());
        moved
    }
}
