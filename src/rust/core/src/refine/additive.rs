//! Main effects: a function of one covariate each, beside the joint process.

use super::composite::{Composite, Group, Role};
use super::layout::Layout;
use super::refinement::Refinement;
use crate::model::Warp;
use crate::support::stats::sorted_sample;

/// A number's first features are its gentle part, and the others its detail. Each part has a variance.
const GENTLE: usize = 4;

/// The most features for one number, and about the most for all together.
const MOST_FEATURES: (usize, usize) = (28, 260);

/// The variances from which the gentle parts together, and the details, start.
const STARTING_VARIANCES: [f64; 2] = [0.2, 0.01];

/// Features of a table's column: indicators of a factor's levels, or a line and ever faster cosines of a
/// number's position.
#[derive(Debug, Clone)]
pub struct MainEffect {
    pub column: usize,
    /// Gives the position; none for a factor.
    pub warp: Option<Warp>,
    pub count: usize,
}

impl MainEffect {
    pub(super) fn new(column: usize, values: &[f64], levels: Option<usize>, most: usize) -> Self {
        if let Some(count) = levels {
            return Self { column, warp: None, count };
        }
        let mut distinct = sorted_sample(values, 2048);
        distinct.dedup();
        let count = if distinct.len() <= 2 { 1 } else { distinct.len().min(most) };
        Self { column, warp: Some(Warp::new(values)), count }
    }

    /// The sizes of the groups of features that share a variance.
    pub(super) fn groups(&self) -> Vec<usize> {
        if self.warp.is_none() || self.count <= GENTLE {
            vec![self.count]
        } else {
            vec![GENTLE, self.count - GENTLE]
        }
    }

    pub(crate) fn features(&self, value: f64, out: &mut Vec<f64>) {
        let Some(warp) = &self.warp else {
            return out.extend((1..=self.count).map(|level| f64::from(level as f64 == value)));
        };
        let position = warp.position(value);
        out.push(3.0 * (position - 0.5));
        let first = (std::f64::consts::PI * position).cos();
        let (mut last, mut cosine) = (1.0, first);
        for waves in 1..self.count {
            let decay =
                if waves < GENTLE { 1.0 / (waves as f64).max(1.5) } else { GENTLE as f64 / waves as f64 };
            out.push(decay * cosine);
            (last, cosine) = (cosine, 2.0 * first * cosine - last);
        }
    }
}

pub(super) struct MainEffects;

impl Refinement for MainEffects {
    fn role(&self) -> Role {
        Role::Additive
    }

    fn propose(&self, layout: &Layout, composite: &Composite, strength: f64) -> Composite {
        let mut proposal = composite.clone();
        let terms = &composite.model.terms;
        let most =
            (MOST_FEATURES.1 / terms.len().max(1)).min(layout.len() / 8).clamp(GENTLE + 3, MOST_FEATURES.0);
        for term in terms {
            let effect = MainEffect::new(term.column, &layout.table.column(term.column), term.levels, most);
            let group = |(size, variance): (usize, f64)| Group {
                size,
                variance: strength.powf(1.3) * composite.unit * variance / terms.len() as f64,
                role: Role::Additive,
            };
            proposal.groups.extend(effect.groups().into_iter().zip(STARTING_VARIANCES).map(group));
            proposal.effects.push(effect);
        }
        proposal
    }
}
