//! The R binding: converts arguments and results, and computes nothing.
//!
//! The R side has validated every argument. Each function returns `list(value = )` or
//! `list(error = )`, because extendr would pass the text of an error to R as a format string.

mod columns;
mod convert;
mod fields;
mod hazards;
mod legacy;
mod outcome;
mod predicting;
mod querying;
mod r_api;
mod recycling;
mod stored;
mod worker;

use extendr_api::prelude::*;
use vgpr_core::{
    Blocks, Correlation, Error, InstructionSet, NONE, OrderedIndex, Preset, Problem, Vecchia, gap_fills,
    maximin_order,
};

use convert::{from_one, points, to_one};
use fields::NamedElements;
use outcome::{Fallible, reply};
use worker::run;

// extendr allocates its table of protected objects when it first protects one, and that allocation
// can collect the very object. So the first is made to be NULL, which is never collected.
#[extendr]
fn rs_start() -> Robj {
    worker::confine_stray_work();
    ().into()
}

#[extendr]
fn rs_resume(token: Robj) {
    r_api::Jump(token).resume()
}

#[extendr]
fn rs_instruction_sets() -> Vec<String> {
    InstructionSet::available().iter().map(|set| set.name.to_string()).collect()
}

#[extendr]
fn rs_cores() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32)
}

/// The names are set here, since R might copy the matrix to set them.
#[extendr]
fn rs_columns(locs: Robj, columns: &[i32], rows: &[i32], dimnames: Robj) -> List {
    reply(|| {
        let (source, rows) = (columns::BorrowedColumns::new(&locs)?, from_one(rows));
        let (covariates, mut table) = (source.covariates()?, RMatrix::<f64>::new(rows.len(), columns.len()));
        for (values, &column) in table.data_mut().chunks_exact_mut(rows.len().max(1)).zip(columns) {
            values.copy_from_slice(&covariates.values(column as usize - 1, &rows));
        }
        table.set_attrib("dimnames", dimnames)?;
        Ok(table.into())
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
    noise: &[f64],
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

/// Reads a problem's parts from R and runs `solve` on it.
fn solve<T: Send>(
    task: &List,
    engine: &List,
    solve: impl FnOnce(&Problem, Preset) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let source = columns::BorrowedColumns::new(&task.field("locs")?)?;
    let covariates = source.covariates()?;
    let settings: List = task.field("settings")?.try_into()?;
    let (sample, preset, settings) =
        (convert::sample(task)?, convert::preset(&settings)?, convert::settings(&settings)?);
    let keeps_gaps = task.flag("keeps_gaps")?;
    run(engine, |runtime| {
        let fills = if keeps_gaps { gap_fills(runtime, &covariates, &sample)? } else { Vec::new() };
        Problem::solve(runtime, &covariates.with_fills(fills), &sample, &settings, |problem| {
            solve(problem, preset)
        })
    })
}

/// The chosen step is the best one, or the last if only that penalty `is_wanted`. It is finished if R `finishes`.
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
fn rs_copies(task: List, engine: List) -> List {
    reply(|| Ok(to_one(&solve(&task, &engine, |problem, _| Ok(problem.copies().to_vec()))?).into()))
}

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
