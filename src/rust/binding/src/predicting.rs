//! What R asks of a fitted model.

use extendr_api::prelude::*;
use vgpr_core::legacy::Ensemble;
use vgpr_core::{
    Drawing, Extended, Forecaster, Inputs, Kriging, Model, Normals, Others, Points, Request, Runtime, Stack,
    Variances, screen, stationary_model,
};

use crate::columns::BorrowedColumns;
use crate::convert::{self, from_one, points};
use crate::fields::NamedElements;
use crate::outcome::{Fallible, reply};
use crate::stored::{Restored, Stored};
use crate::worker::run;

pub fn inputs(list: &List) -> Fallible<Inputs> {
    Ok(Inputs {
        table: points(&list.field("table")?)?,
        design: points(&list.field("design")?)?,
        groupings: convert::groupings(list)?,
        fields: convert::fields(list)?,
        strata: convert::strata(list)?,
    })
}

/// The model that GpGp's fields describe.
fn stationary(fields: &List, table: &Points) -> Fallible<Model> {
    let levels: Vec<usize> = fields.numbers("levels")?.iter().map(|&count| count as usize).collect();
    Ok(stationary_model(&convert::parameters(fields)?, table, &levels, fields.numbers("beta")?))
}

/// The `model` has a `stack`, or an `ensemble` of format 2, or GpGp's fields.
#[extendr]
fn rs_forecaster(model: List, training: List, guarded: bool, engine: List) -> List {
    reply(|| {
        let (groups, training) = (convert::groups(&training)?, inputs(&training)?);
        let forecaster = if let Some(stack) = Option::<Stack>::restore(&model.field("stack")?)? {
            run(&engine, |_| Ok(Forecaster::stacked(stack, training, groups, guarded)))
        } else if let Some(ensemble) = Option::<Ensemble>::restore(&model.field("ensemble")?)? {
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
        Ok(ExternalPtr::new(Some(forecaster?)).into())
    })
}

/// Frees a forecaster's memory at once.
#[extendr]
fn rs_release(pointer: Robj) -> List {
    reply(|| {
        ExternalPtr::<Option<Forecaster>>::try_from(pointer)?.try_addr_mut()?.take();
        Ok(().into())
    })
}

pub fn ask<T: Send>(
    pointer: Robj,
    engine: &List,
    query: impl FnOnce(&Forecaster, &Runtime) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let pointer = ExternalPtr::<Option<Forecaster>>::try_from(pointer)?;
    let forecaster = pointer.try_addr()?.as_ref().ok_or("the forecaster was released")?;
    run(engine, |runtime| query(forecaster, runtime))
}

/// `others` is empty, or has training `rows`, or has a `source` with the unchosen `columns` and `rows`.
pub fn with_others<T>(others: &List, work: impl FnOnce(&Others) -> Fallible<T>) -> Fallible<T> {
    let (rows, source): (Vec<u32>, _) =
        (others.indices("rows")?.iter().map(|&row| row as u32).collect(), others.field("source")?);
    if source.is_null() {
        return work(&if rows.is_empty() { Others::Absent } else { Others::Training(rows) });
    }
    work(&Others::Given(
        &BorrowedColumns::new(&source)?.covariates()?.narrowed(&others.indices("columns")?),
        rows,
    ))
}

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
        .map(|found| convert::forecast(&found))
    })
}

#[extendr]
fn rs_means(pointer: Robj, targets: List, engine: List) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let means = ask(pointer, &engine, |forecaster, runtime| forecaster.means(runtime, &targets))?;
        Ok(RMatrix::new_matrix(targets.len(), means.len(), |row, function| means[function][row]).into())
    })
}

#[extendr]
fn rs_leave_one_out(pointer: Robj, rows: &[i32], engine: List) -> List {
    reply(|| {
        ask(pointer, &engine, |forecaster, runtime| forecaster.leave_one_out(runtime, &from_one(rows)))
            .map(|found| convert::forecast(&found))
    })
}

/// The `task` has the responses of the training rows and then of the new ones.
#[extendr]
fn rs_extend(pointer: Robj, targets: List, others: List, task: List, engine: List) -> List {
    reply(|| {
        let (targets, sample) = (inputs(&targets)?, convert::sample(&task)?);
        let extended = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.extended(runtime, (&targets, others), &sample)
            })
        })?;
        let Extended { stack, estimates } = extended.ok_or("only a stack takes more rows")?;
        let baseline = stack.likelihood.baseline();
        Ok(list!(
            stack = stack.store(),
            estimates = convert::estimates(&estimates),
            baseline = baseline,
            knots = convert::knots(&stack.likelihood),
            dispersion = stack.likelihood.dispersion(),
            power = stack.likelihood.power().store()
        )
        .into())
    })
}

/// `drawing` has a `seed`, the `count` of draws, `m` and `is_one_function`.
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

#[extendr]
fn rs_residuals(pointer: Robj, engine: List) -> List {
    reply(|| {
        let [mean, variance] =
            convert::beliefs(&ask(pointer, &engine, |forecaster, _| Ok(forecaster.residuals()))?);
        Ok(list!(mean = mean, variance = variance).into())
    })
}

/// The `model` has GpGp's fields, its `table`, and the `mean` and `variance` of its residuals.
#[extendr]
fn rs_screen(model: List, locs: Robj, positions: &[i32], m: i32, engine: List) -> List {
    reply(|| {
        let (source, table) = (BorrowedColumns::new(&locs)?, points(&model.field("table")?)?);
        let residuals = convert::as_beliefs(&model.field("mean")?, &model.field("variance_of_rows")?)?;
        let (candidates, model) = (source.covariates()?, stationary(&model, &table)?);
        let found = run(&engine, |runtime| {
            screen(runtime, (&model, &table), &residuals, &candidates, &from_one(positions), m as usize)
        })?;
        let (gradient, z): (Vec<f64>, Vec<f64>) = found.iter().map(|column| (column.sum, column.z())).unzip();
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
