//! Warps: each numeric covariate enters the joint process through a learnt monotone transformation.

use super::composite::{Composite, Role};
use super::layout::Layout;
use super::refinement::Refinement;
use crate::model::{SHAPES, Warp};

pub(super) struct Warps;

impl Refinement for Warps {
    fn role(&self) -> Role {
        Role::Warp
    }

    /// At full strength all shapes have equal weights.
    fn propose(&self, layout: &Layout, composite: &Composite, strength: f64) -> Composite {
        let mut proposal = composite.clone();
        for term in proposal.model.terms.iter_mut().filter(|term| term.levels.is_none() && !term.fixed) {
            let values = layout.table.column(term.column);
            let mut warp = Warp::new(&values);
            if values.iter().all(|&value| value == warp.ranks.range().0 || value == warp.ranks.range().1) {
                continue;
            }
            // A long tail inflates the standard deviation of the values, but not that of the other shapes.
            let (relevance, inflation) =
                (term.squared_relevance.sqrt(), warp.spread * warp.norms[0] / term.unit);
            let share = strength / SHAPES as f64;
            warp.weights = vec![relevance * share * inflation.min(1.5); SHAPES];
            warp.weights[0] += relevance * (1.0 - strength) * inflation;
            (term.warp, term.squared_relevance) = (Some(warp), 1.0);
        }
        proposal
    }
}
