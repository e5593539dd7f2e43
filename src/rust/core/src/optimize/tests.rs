//! The driver's optimum against its surroundings.

use proptest::prelude::*;

use super::{Bridge, DenseTrial, Fitted, Schedule, SummandSource, drive};
use crate::model::testing::Owned;
use crate::model::{Conditioning, Model, Objective, Problem};
use crate::support::runtime::Result;
use crate::support::testing::{cases, wave};

struct Neighbors<'a>(&'a Problem<'a>, &'a Objective<'a>);

impl SummandSource for Neighbors<'_> {
    fn neighbors(&mut self, model: &Model) -> Result<Conditioning> {
        self.1
            .ordered(model, &mut self.0.random())?
            .all_blocks(self.0.runtime, 20)
            .map(Conditioning::Neighbors)
    }

    fn on_dense_blocks(&mut self, _: &Fitted) -> Result<Option<Fitted>> {
        unreachable!("the schedule has no dense trial")
    }
}

fn fitted(problem: &Problem, lambda: f64) -> Fitted {
    let start = problem.model((0..3).map(|column| problem.term(column, 0.5)).collect());
    let objective = Objective { scale: crate::model::Scale::Held, ..problem.objective(problem.sample, &start) };
    let penalty = &Bridge::new(lambda, 0.25);
    let schedule = Schedule {
        rounds: &[5, 10, 40, 40],
        tolerance: 1e-4,
        until_converged: true,
        dense_trial: DenseTrial::Never,
        penalty,
    };
    drive(&objective, &mut Neighbors(problem, &objective), &start, &schedule).unwrap()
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
