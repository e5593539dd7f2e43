//! Property tests of Fisher scoring: it ends at a local maximum, and a penalty removes a covariate that has no effect.

use proptest::prelude::*;

use super::{Bridge, Effort, Fitted};
use crate::model::testing::Owned;
use crate::model::{Conditioning, Model, Objective, Problem};
use crate::support::testing::{cases, wave};

/// Fits three covariates with 20 neighbours a row, under a bridge penalty of strength `lambda`. The variance is held.
fn fitted(problem: &Problem, lambda: f64) -> Fitted {
    let start = problem.model((0..3).map(|column| problem.term(column, 0.5)).collect());
    let objective =
        Objective { scale: crate::model::VarianceRule::Held, ..problem.objective(problem.sample, &start) };
    let blocks =
        objective.ordered(&start, &mut problem.random()).unwrap().all_blocks(problem.runtime, 20).unwrap();
    let effort = Effort { steps: 100, tolerance: 1e-4 };
    Fitted::on(&objective, Conditioning::Neighbors(blocks), &start, &Bridge::new(lambda, 0.25), effort)
        .unwrap()
}

proptest! {
    #![proptest_config(cases(8))]

    #[test]
    fn no_nearby_model_is_more_likely(seed: u64, factors in prop::collection::vec(0.7..1.4, 4)) {
        Owned::new(wave(seed, 150, 3, 0.2)).with(|problem| {
            let Fitted { model, conditioning, converged, .. } = fitted(problem, 0.0);
            let loglik = |model: &Model| problem.objective(problem.sample, model).value(model, &conditioning, Some(model.variance)).unwrap().loglik;
            let mut nearby = Model { nugget: model.nugget * factors[3], ..model.clone() };
            nearby.terms.iter_mut().zip(&factors).for_each(|(term, factor)| term.squared_relevance *= factor);
            assert!(converged && loglik(&model) > loglik(&nearby));
        });
    }

    #[test]
    fn a_penalty_sets_the_idle_relevance_to_exactly_zero(seed: u64) {
        let model = Owned::new(wave(seed, 150, 3, 0.2)).with(|problem| fitted(problem, 15.0).model);
        prop_assert_eq!(model.pruned().columns(), [0, 1]);
    }
}
