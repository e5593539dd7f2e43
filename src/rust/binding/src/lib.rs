//! The R binding: converts arguments and results, and computes nothing.
//!
//! The R side has validated every argument. Each function returns `list(value = )` or
//! `list(error = )`, because extendr would pass the text of an error to R as a format string.

mod columns;
mod convert;
mod fields;
mod outcome;
mod worker;

use extendr_api::prelude::*;
use vgpr_core::{
    Blocks, Correlation, Covariates, Error, InstructionSet, NONE, OrderedIndex, Prediction, Predictor,
    Preset, Problem, Vecchia, maximin_order,
};

use convert::{from_one, points, to_one};
use fields::Fields;
use outcome::{Outcome, reply};
use worker::run;

// extendr allocates its table of protected objects when it first protects one, and that allocation
// can collect the very object. So the first is made to be NULL, which is never collected.
#[extendr]
fn rs_start() -> Robj {
    ().into()
}

#[extendr]
fn rs_instruction_sets() -> Vec<String> {
    InstructionSet::available().iter().map(|set| set.name.to_string()).collect()
}

#[extendr]
fn rs_cores() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32)
}

#[extendr]
fn rs_columns(locs: Robj, columns: &[i32], rows: &[i32]) -> List {
    reply(|| {
        let (source, rows) = (columns::Source::new(&locs)?, from_one(rows));
        let covariates = source.covariates()?;
        Ok(List::from_values(columns.iter().map(|&column| covariates.values(column as usize - 1, &rows)))
            .into())
    })
}

#[extendr]
fn rs_order(locs: Robj, engine: List) -> List {
    reply(|| {
        let locs = points(&locs)?;
        Ok(to_one(&run(&engine, |runtime| maximin_order(runtime, &locs))?).into())
    })
}

#[extendr]
fn rs_neighbors(locs: Robj, m: i32, engine: List) -> List {
    reply(|| {
        let index = OrderedIndex::new(points(&locs)?, None, None);
        let blocks = run(&engine, |runtime| index.all_blocks(runtime, m as usize))?;
        let entry = |row: usize, column: usize| match column.checked_sub(1) {
            None => row as i32 + 1,
            Some(rank) => blocks
                .neighbors_of(row)
                .get(rank)
                .filter(|&&other| other != NONE)
                .map_or(i32::MIN, |&other| other as i32 + 1),
        };
        Ok(RMatrix::new_matrix(blocks.len(), m as usize + 1, entry).into())
    })
}

#[extendr]
fn rs_loglik(
    parameters: List,
    locs: Robj,
    data: Robj,
    neighbors: Robj,
    derivatives: bool,
    engine: List,
) -> List {
    reply(|| {
        let parameters = convert::parameters(&parameters)?;
        let (locs, data, blocks): (_, _, Blocks) =
            (points(&locs)?, points(&data)?, convert::blocks(&neighbors)?);
        let squared_relevances = parameters.relevances.iter().map(|r| r * r).collect();
        let correlation = Correlation {
            kernel: parameters.kernel,
            squared_relevances,
            factors: Vec::new(),
            nugget: parameters.nugget,
        };
        let vecchia = Vecchia::new(&correlation, &locs, &blocks);
        let sums = run(&engine, |runtime| {
            let sums = if derivatives {
                vecchia.derivative_sums(runtime, &data)
            } else {
                vecchia.sums(runtime, &data)
            }?;
            if sums.is_definite() { Ok(sums) } else { Err(Error::NotPositiveDefinite) }
        })?;
        Ok(convert::evaluation(&sums.evaluate(Some(parameters.variance))))
    })
}

/// Reads a problem's parts from R and runs `solve` on it.
fn solve<T: Send>(
    task: &List,
    engine: &List,
    solve: impl FnOnce(&Problem, Preset) -> vgpr_core::Result<T> + Send,
) -> Outcome<T> {
    let source = columns::Source::new(&task.field("locs")?)?;
    let covariates = source.covariates()?;
    let settings: List = task.field("settings")?.try_into()?;
    let (sample, preset, settings) =
        (convert::sample(task)?, convert::preset(&settings)?, convert::settings(&settings)?);
    run(engine, |runtime| solve(&Problem::new(runtime, &covariates, &sample, &settings)?, preset))
}

#[extendr]
fn rs_path(task: List, held_out: &[i32], lambdas: &[f64], engine: List) -> List {
    let lambdas = (!lambdas.is_empty()).then_some(lambdas);
    reply(|| {
        Ok(convert::path(&solve(&task, &engine, |problem, preset| {
            vgpr_core::path(problem, preset, &from_one(held_out), lambdas)
        })?))
    })
}

#[extendr]
fn rs_finish(task: List, parameters: List, engine: List) -> List {
    reply(|| {
        let parameters = convert::parameters(&parameters)?;
        Ok(convert::fit(&solve(&task, &engine, |problem, preset| {
            vgpr_core::finish(problem, preset, &parameters)
        })?))
    })
}

#[extendr]
fn rs_fit_all(task: List, lambda: &[f64], engine: List) -> List {
    reply(|| {
        Ok(convert::fit(&solve(&task, &engine, |problem, preset| {
            vgpr_core::fit_all(problem, preset, lambda.first().copied())
        })?))
    })
}

#[extendr]
fn rs_predictor(parameters: List, locs: Robj, data: Robj, engine: List) -> List {
    reply(|| {
        let (parameters, source, data) =
            (convert::parameters(&parameters)?, columns::Source::new(&locs)?, points(&data)?);
        let covariates = source.covariates()?;
        Ok(ExternalPtr::new(run(&engine, |runtime| Predictor::new(runtime, &parameters, &covariates, data))?)
            .into())
    })
}

/// Runs `query` on a predictor and some covariates.
fn ask<T: Send>(
    predictor: Robj,
    locs: &Robj,
    engine: &List,
    query: impl FnOnce(&Predictor, &vgpr_core::Runtime, &Covariates) -> vgpr_core::Result<T> + Send,
) -> Outcome<T> {
    let pointer = ExternalPtr::<Predictor>::try_from(predictor)?;
    let (predictor, source) = (pointer.try_addr()?, columns::Source::new(locs)?);
    let covariates = source.covariates()?;
    run(engine, |runtime| query(predictor, runtime, &covariates))
}

fn prediction(found: Prediction) -> Robj {
    list!(means = found.means, variances = found.variances).into()
}

#[extendr]
fn rs_predict(predictor: Robj, locs: Robj, m: i32, engine: List) -> List {
    let count = locs.nrows();
    reply(|| {
        ask(predictor, &locs, &engine, |p, runtime, locs| p.predict(runtime, locs, count, m as usize))
            .map(prediction)
    })
}

#[extendr]
fn rs_global_mean(predictor: Robj, locs: Robj, weights: &[f64], engine: List) -> List {
    let count = locs.nrows();
    reply(|| {
        Ok(ask(predictor, &locs, &engine, |p, runtime, locs| p.global_mean(runtime, locs, count, weights))?
            .into())
    })
}

#[extendr]
fn rs_leave_one_out(predictor: Robj, rows: &[i32], groups: &[i32], m: i32, engine: List) -> List {
    let groups = (!groups.is_empty()).then(|| from_one(groups));
    let none = List::new(0).into();
    reply(|| {
        ask(predictor, &none, &engine, |p, runtime, _| {
            p.leave_one_out(runtime, &from_one(rows), groups.as_deref(), m as usize)
        })
        .map(prediction)
    })
}

#[extendr]
fn rs_deviations(predictor: Robj, locs: Robj, normals: Robj, m: i32, noise: bool, engine: List) -> List {
    reply(|| {
        let normals = points(&normals)?;
        let draws = ask(predictor, &locs, &engine, |p, runtime, locs| {
            p.deviations(runtime, locs, &normals, m as usize, noise)
        })?;
        Ok(RMatrix::new_matrix(draws.len(), draws.dim(), |row, column| draws.row(row)[column]).into())
    })
}

#[extendr]
fn rs_screen(predictor: Robj, locs: Robj, positions: &[i32], m: i32, engine: List) -> List {
    reply(|| {
        let found = ask(predictor, &locs, &engine, |p, runtime, locs| {
            p.screen(runtime, locs, &from_one(positions), m as usize)
        })?;
        let (gradient, z): (Vec<f64>, Vec<f64>) = found.iter().map(|column| (column.sum, column.z())).unzip();
        Ok(list!(gradient = gradient, z = z).into())
    })
}

extendr_module! {
    mod vgpr;
    fn rs_start;
    fn rs_instruction_sets;
    fn rs_cores;
    fn rs_columns;
    fn rs_order;
    fn rs_neighbors;
    fn rs_loglik;
    fn rs_path;
    fn rs_finish;
    fn rs_fit_all;
    fn rs_predictor;
    fn rs_predict;
    fn rs_global_mean;
    fn rs_leave_one_out;
    fn rs_deviations;
    fn rs_screen;
}
