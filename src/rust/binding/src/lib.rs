//! The binding between R and `vgpr_core`. It converts arguments and results, and computes nothing.
//!
//! R calls the functions named `rs_*`, through wrappers that are generated from them. This file has those that fit a
//! model and the exported building blocks; `predicting.rs`, `querying.rs` and `hazards.rs` have the rest. R has
//! validated every argument. A function that can fail returns `list(value = )` or `list(error = )` (see `fallible.rs`).
//!
//! Some arguments recur. `locs` has the covariates, as in the R package GpGp. An `engine` says how to run the core (see
//! `worker.rs`). A `task` is a whole problem to fit: `locs`, the rows with their responses, and the `settings`.

mod columns;
mod convert;
mod fallible;
mod hazards;
mod legacy;
mod named_elements;
mod predicting;
mod querying;
mod r_api;
mod recycling;
mod stored;
mod worker;

use extendr_api::prelude::*;
use vgpr_core::{
    Correlation, Error, InstructionSet, NONE, OrderedIndex, Preset, Problem, Vecchia, gap_fills,
    maximin_order,
};

use convert::{from_one, points, to_one};
use fallible::{Fallible, reply};
use named_elements::NamedElements;
use worker::run;

/// R stores an integer NA as this value.
const NA_INTEGER_BITS: i32 = i32::MIN;

/// Prepares the library. R calls this once, when the package is loaded.
///
/// extendr allocates its table of protected objects when it first protects one, and that allocation can collect the
/// very object. So this call returns `NULL`, which is never collected, as the first object to be protected.
#[extendr]
fn rs_start() -> Robj {
    worker::confine_stray_work();
    ().into()
}

/// Goes on with an interrupt or an error of R's that was held while the core's threads stopped. It never returns.
#[extendr]
fn rs_resume(token: Robj) {
    r_api::Jump(token).resume()
}

/// Returns the names of the SIMD instruction sets that this processor can run. R takes the first by default.
#[extendr]
fn rs_instruction_sets() -> Vec<String> {
    InstructionSet::available().iter().map(|set| set.name.to_string()).collect()
}

/// Returns the number of threads that can run at once.
#[extendr]
fn rs_cores() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32)
}

/// Copies some `rows` and `columns` of the covariates into a matrix of doubles. The `dimnames` are set here, since R
/// might copy the matrix to set them.
#[extendr]
fn rs_columns(locs: Robj, columns: &[i32], rows: &[i32], dimnames: Robj) -> List {
    reply(|| {
        let source = columns::BorrowedColumns::new(&locs)?;
        let rows = from_one(rows);
        let covariates = source.covariates()?;
        let mut table = RMatrix::<f64>::new(rows.len(), columns.len());
        for (values, &column) in table.data_mut().chunks_exact_mut(rows.len().max(1)).zip(columns) {
            values.copy_from_slice(&covariates.values(column as usize - 1, &rows));
        }
        table.set_attrib("dimnames", dimnames)?;
        Ok(table.into())
    })
}

/// Returns the maximin order of the rows of `locs`, in which each next row is the farthest from all earlier ones.
#[extendr]
fn rs_order(locs: Robj, engine: List) -> List {
    reply(|| {
        let locs = points(&locs)?;
        Ok(to_one(&run(&engine, |runtime| maximin_order(runtime, &locs))?).into())
    })
}

/// Returns a matrix like GpGp's `NNarray`. Each row has its own number and then those of its `m` nearest earlier rows,
/// with NA where there are fewer.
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
                .map_or(NA_INTEGER_BITS, |&other| other as i32 + 1),
        };
        Ok(RMatrix::new_matrix(blocks.len(), m as usize + 1, entry).into())
    })
}

/// Returns the Vecchia log-likelihood of a stationary model, with its gradient and Fisher information if `derivatives`
/// is set. `data` has the response and then the design, `noise` has each row's multiple of the nugget, and `neighbors`
/// is an `NNarray`.
#[extendr]
fn rs_loglik(
    parameters: List,
    locs: Robj,
    data: Robj,
    noise: &[f64],
    neighbors: Robj,
    derivatives: bool,
    engine: List,
) -> List {
    reply(|| {
        let parameters = convert::parameters(&parameters)?;
        let locs = points(&locs)?;
        let data = points(&data)?;
        let blocks = convert::blocks(&neighbors)?;
        let squared_relevances = parameters.relevances.iter().map(|r| r * r).collect();
        let correlation = Correlation {
            kernel: parameters.kernel,
            squared_relevances,
            factors: Vec::new(),
            groups: Vec::new(),
            fields: Vec::new(),
            nugget: parameters.nugget,
        };
        let vecchia = Vecchia::new(&correlation, &locs, &blocks).with_noise(noise);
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

/// Reads a `task` into a problem for the core, and runs `work` on that problem with the task's preset.
fn solve<T: Send>(
    task: &List,
    engine: &List,
    work: impl FnOnce(&Problem, Preset) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let source = columns::BorrowedColumns::new(&task.element("locs")?)?;
    let covariates = source.covariates()?;
    let settings: List = task.element("settings")?.try_into()?;
    let sample = convert::sample(task)?;
    let preset = convert::preset(&settings)?;
    let settings = convert::settings(&settings)?;
    // A task that keeps its rows with missing covariates needs a value to fill each column's gaps with.
    let keeps_gaps = task.flag("keeps_gaps")?;
    run(engine, |runtime| {
        let fills = if keeps_gaps { gap_fills(runtime, &covariates, &sample)? } else { Vec::new() };
        Problem::solve(runtime, &covariates.with_fills(fills), &sample, &settings, |problem| {
            work(problem, preset)
        })
    })
}

/// Selects covariates along a path of falling penalties: the given `lambdas`, or the core's own if there are none.
/// `held_out` has any rows that are kept for scoring the steps.
///
/// The result names a chosen step, which is the best one. If `is_wanted` is set, the user asked for one particular
/// penalty, and the last step is chosen instead. If `finishes` is set, the chosen step also becomes a full fit.
#[extendr]
fn rs_path(
    task: List,
    held_out: &[i32],
    lambdas: &[f64],
    is_wanted: bool,
    finishes: bool,
    engine: List,
) -> List {
    let lambdas = (!lambdas.is_empty()).then_some(lambdas);
    reply(|| {
        let (path, fit) = solve(&task, &engine, |problem, preset| {
            let mut path = vgpr_core::path(problem, preset, &from_one(held_out), lambdas)?;
            if is_wanted {
                path.best = path.steps.len() - 1;
            }
            let fit =
                finishes.then(|| vgpr_core::finish_step(problem, preset, &path, path.best)).transpose()?;
            Ok((path, fit))
        })?;
        Ok(convert::path(&path, fit.as_ref()))
    })
}

/// Makes a full fit from one model of a saved path, which has these `parameters`.
#[extendr]
fn rs_finish(task: List, parameters: List, engine: List) -> List {
    reply(|| {
        let parameters = convert::parameters(&parameters)?;
        Ok(convert::fit(&solve(&task, &engine, |problem, preset| {
            vgpr_core::finish(problem, preset, &parameters)
        })?))
    })
}

/// Fits a model on all the columns. `lambda` has a penalty on the relevances, or is empty for none.
#[extendr]
fn rs_fit_all(task: List, lambda: &[f64], engine: List) -> List {
    reply(|| {
        Ok(convert::fit(&solve(&task, &engine, |problem, preset| {
            vgpr_core::fit_all(problem, preset, lambda.first().copied())
        })?))
    })
}

/// Returns, for each row, the first row of which it is a copy, which may be itself. The result is empty if no row is a
/// copy.
#[extendr]
fn rs_copies(task: List, engine: List) -> List {
    reply(|| Ok(to_one(&solve(&task, &engine, |problem, _| Ok(problem.copies().to_vec()))?).into()))
}

/// Tests every candidate column, and returns the logarithms of the p-values.
#[extendr]
fn rs_test(task: List, engine: List) -> List {
    reply(|| Ok(convert::tests(&solve(&task, &engine, |problem, _| vgpr_core::test_candidates(problem))?)))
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
    fn rs_copies;
    fn rs_test;
    fn rs_resume;
    use hazards;
    use predicting;
    use querying;
}
