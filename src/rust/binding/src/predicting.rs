//! The calls through which R predicts from a fit, on the scale of the linear predictors and in the core's units.
//! `querying.rs` takes the results on to the scale of the response.
//!
//! `rs_forecaster` turns a saved fit into the core's [`Forecaster`], which R caches as an external `pointer` and passes
//! to the other calls. Their `targets` are the rows to predict (see [`inputs`]), and `others` says where the same rows'
//! unchosen columns are (see [`with_others`]).

use extendr_api::prelude::*;
use vgpr_core::legacy::Ensemble;
use vgpr_core::{
    Drawing, Extended, Forecaster, Inputs, Kriging, Model, Normals, Others, Points, Request, Runtime, Stack,
    Variances, screen, stationary_model,
};

use crate::columns::BorrowedColumns;
use crate::convert::{self, from_one, points};
use crate::fallible::{Fallible, reply};
use crate::named_elements::NamedElements;
use crate::stored::{Restored, Stored};
use crate::worker::run;

/// Reads some rows: the `table` of the chosen columns, the linear mean's `design`, and any groupings of random effects,
/// fields (`gp()` terms) and strata.
pub fn inputs(list: &List) -> Fallible<Inputs> {
    Ok(Inputs {
        table: points(&list.element("table")?)?,
        design: points(&list.element("design")?)?,
        groupings: convert::groupings(list)?,
        fields: convert::fields(list)?,
        strata: convert::strata(list)?,
    })
}

/// Reads a stationary model from the parameters that a plain Gaussian fit saves, for a `table` of its training rows.
fn stationary(saved: &List, table: &Points) -> Fallible<Model> {
    let levels: Vec<usize> = saved.numbers("levels")?.iter().map(|&count| count as usize).collect();
    Ok(stationary_model(&convert::parameters(saved)?, table, &levels, saved.numbers("beta")?))
}

/// Builds the forecaster of a saved `model` with its `training` rows, and returns an external pointer to it. If
/// `guarded` is set, its predictions are held near the range of the data.
///
/// The `model` has a `stack`, or an `ensemble` of saved format 2, or else the parameters of a plain Gaussian fit.
#[extendr]
fn rs_forecaster(model: List, training: List, guarded: bool, engine: List) -> List {
    reply(|| {
        let groups = convert::groups(&training)?;
        let training = inputs(&training)?;
        let forecaster = if let Some(stack) = Option::<Stack>::restore(&model.element("stack")?)? {
            run(&engine, |_| Ok(Forecaster::stacked(stack, training, groups, guarded)))
        } else if let Some(ensemble) = Option::<Ensemble>::restore(&model.element("ensemble")?)? {
            run(&engine, |_| Ok(Forecaster::legacy(ensemble, training, groups, guarded)))
        } else {
            let kriging = Kriging {
                model: stationary(&model, &training.table)?,
                covariance: model.numbers("covariance")?,
                response: model.numbers("response")?,
                noise: model.numbers("noise")?,
                m: model.count("m")?,
                global: model.numbers("global")?,
                grain: model.flag("merges")?.then_some(0.0),
            };
            run(&engine, |_| Ok(Forecaster::stationary(kriging, training, groups, guarded)))
        };
        // The `Option` lets `rs_release` drop the forecaster while R still holds the pointer.
        Ok(ExternalPtr::new(Some(forecaster?)).into())
    })
}

/// Frees a forecaster's memory at once. R's garbage collector does not see that memory, so R calls this when a
/// forecaster leaves its cache.
#[extendr]
fn rs_release(pointer: Robj) -> List {
    reply(|| {
        ExternalPtr::<Option<Forecaster>>::try_from(pointer)?.try_addr_mut()?.take();
        Ok(().into())
    })
}

/// Runs a `query` of the forecaster behind the `pointer`, on the `engine`'s threads.
pub fn ask<T: Send>(
    pointer: Robj,
    engine: &List,
    query: impl FnOnce(&Forecaster, &Runtime) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let pointer = ExternalPtr::<Option<Forecaster>>::try_from(pointer)?;
    let forecaster = pointer.try_addr()?.as_ref().ok_or("the forecaster was released")?;
    run(engine, |runtime| query(forecaster, runtime))
}

/// Calls `work` with the place of some rows' unchosen columns, which are borrowed from R for that long.
///
/// The list `others` is empty if those columns are not at hand. It has only `rows` if the rows are training rows.
/// Otherwise it has a `source` of covariates, and the `columns` and `rows` to read there.
pub fn with_others<T>(others: &List, work: impl FnOnce(&Others) -> Fallible<T>) -> Fallible<T> {
    let rows = others.row_indices("rows")?;
    let source = others.element("source")?;
    if source.is_null() {
        return work(&if rows.is_empty() { Others::Absent } else { Others::Training(rows) });
    }
    work(&Others::Given(
        &BorrowedColumns::new(&source)?.covariates()?.narrowed(&others.indices("columns")?),
        rows,
    ))
}

/// Returns the means and variances of the `targets`' linear predictors, and their noise. `m` has a number of
/// neighbours, or is empty to predict as the fit planned. `variances` is "all", "sampled" or "means", for the three
/// cases of [`Variances`].
#[extendr]
fn rs_forecast(pointer: Robj, targets: List, others: List, m: &[i32], variances: &str, engine: List) -> List {
    reply(|| {
        let variances = match variances {
            "all" => Variances::All,
            "sampled" => Variances::Sampled,
            _ => Variances::ForMeans,
        };
        let request = Request { m: m.first().map(|&m| m as usize), variances };
        let targets = inputs(&targets)?;
        with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.forecast(runtime, &targets, others, request)
            })
        })
        .map(|forecast| convert::forecast(&forecast))
    })
}

/// Returns the means of the `targets`' linear predictors, with a column for each latent function. For speed they come
/// from the chosen columns alone and, where the model predicts from neighbours, from few of those.
#[extendr]
fn rs_means(pointer: Robj, targets: List, engine: List) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let means = ask(pointer, &engine, |forecaster, runtime| forecaster.means(runtime, &targets))?;
        Ok(RMatrix::new_matrix(targets.len(), means.len(), |row, function| means[function][row]).into())
    })
}

/// Predicts each of some training `rows` without its own response, or without its group.
#[extendr]
fn rs_leave_one_out(pointer: Robj, rows: &[i32], engine: List) -> List {
    reply(|| {
        ask(pointer, &engine, |forecaster, runtime| forecaster.leave_one_out(runtime, &from_one(rows)))
            .map(|forecast| convert::forecast(&forecast))
    })
}

/// Conditions a stack on the `targets` too, and returns the new stack with its estimates and its family's parameters.
/// The `task` has the responses of the training rows and then those of the targets.
///
/// The estimates are `NULL` if a few rows were merely appended, and R then keeps those that it has.
#[extendr]
fn rs_extend(pointer: Robj, targets: List, others: List, task: List, engine: List) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let sample = convert::sample(&task)?;
        let extended = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.extended(runtime, (&targets, others), &sample)
            })
        })?;
        let Extended { stack, estimates } = extended.ok_or("only a stack takes more rows")?;
        let baseline = stack.likelihood.baseline();
        Ok(list!(
            stack = stack.store(),
            estimates = estimates.as_ref().map_or_else(|| ().into(), convert::estimates),
            baseline = baseline,
            knots = convert::knots(&stack.likelihood),
            dispersion = stack.likelihood.dispersion(),
            power = stack.likelihood.power().store()
        )
        .into())
    })
}

/// Draws the latent function with the number `latent` jointly at the `targets`. Returns
/// (draw − mean) / standard deviation, with a column for each draw.
///
/// `drawing` has a `seed`, the `count` of draws, and the number `m` of neighbours that a stationary model conditions
/// each row on. Its flag `is_one_function` says that a row must get the same values whichever other rows are drawn with
/// it.
#[extendr]
fn rs_deviations(
    pointer: Robj,
    latent: i32,
    targets: List,
    others: List,
    drawing: List,
    engine: List,
) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let drawing = Drawing {
            normals: Normals { seed: drawing.count("seed")? as u64, draws: drawing.count("count")? },
            m: drawing.count("m")?,
            is_one_function: drawing.flag("is_one_function")?,
        };
        let draws = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.standardized_deviations(runtime, latent as usize - 1, (&targets, others), drawing)
            })
        })?;
        Ok(draws.store())
    })
}

/// Returns the training rows' pseudo-data (the normal observations that stand in for the responses) less the linear
/// mean, as matrices `mean` and `variance` with a column for each latent function.
#[extendr]
fn rs_residuals(pointer: Robj, engine: List) -> List {
    reply(|| {
        let [mean, variance] =
            convert::beliefs(&ask(pointer, &engine, |forecaster, _| Ok(forecaster.residuals()))?);
        Ok(list!(mean = mean, variance = variance).into())
    })
}

/// Returns the slope of the log-likelihood in the squared relevance of each column of `locs`, and its z-score. Only the
/// summands at these `positions` in the maximin order count, each with `m` neighbours.
///
/// The `model` has a stationary model's parameters and the `table` of its training rows. It also has the rows'
/// residuals in `mean`, and their variances in `variance_of_rows`, since `variance` is that of the process.
#[extendr]
fn rs_screen(model: List, locs: Robj, positions: &[i32], m: i32, engine: List) -> List {
    reply(|| {
        let source = BorrowedColumns::new(&locs)?;
        let table = points(&model.element("table")?)?;
        let residuals = convert::as_beliefs(&model.element("mean")?, &model.element("variance_of_rows")?)?;
        let candidates = source.covariates()?;
        let model = stationary(&model, &table)?;
        let slopes = run(&engine, |runtime| {
            screen(runtime, (&model, &table), &residuals, &candidates, &from_one(positions), m as usize)
        })?;
        let (gradient, z): (Vec<f64>, Vec<f64>) =
            slopes.iter().map(|column| (column.sum, column.z())).unzip();
        Ok(list!(gradient = gradient, z = z).into())
    })
}

extendr_module! {
    mod predicting;
    fn rs_forecaster;
    fn rs_release;
    fn rs_forecast;
    fn rs_means;
    fn rs_leave_one_out;
    fn rs_extend;
    fn rs_deviations;
    fn rs_residuals;
    fn rs_screen;
}
