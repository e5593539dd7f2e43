//! What R asks of a fitted model.

use extendr_api::prelude::*;
use vgpr_core::{
    Ensemble, Estimate, Family, Forecast, Forecaster, Inputs, Member, Others, Runtime, Surface,
    response_moments, stationary_model,
};

use crate::columns::Source;
use crate::convert::{self, from_one, matrix, points};
use crate::fields::Fields;
use crate::outcome::{Outcome, reply};
use crate::stored::Stored;
use crate::worker::run;

fn inputs(list: &List) -> Outcome<Inputs> {
    Ok(Inputs { table: points(&list.field("table")?)?, design: points(&list.field("design")?)? })
}

/// The model that GpGp's fields describe.
fn stationary(fields: &List, training: &Inputs) -> Outcome<Ensemble> {
    let levels: Vec<usize> = fields.numbers("levels")?.iter().map(|&count| count as usize).collect();
    let model =
        stationary_model(&convert::parameters(fields)?, &training.table, &levels, fields.numbers("beta")?);
    let surface = Surface {
        m: fields.count("m")?,
        global: fields.numbers("global")?,
        grain: fields.flag("merges")?.then_some(0.0),
        ..Surface::plain(
            model,
            fields.numbers("covariance")?,
            fields.numbers("response")?,
            fields.numbers("noise")?,
        )
    };
    let members = vec![Member { weight: 1.0, surfaces: vec![surface] }];
    Ok(Ensemble { members, fills: vec![f64::NAN; levels.len()], ..Ensemble::default() })
}

#[extendr]
fn rs_forecaster(model: List, training: List, guarded: bool) -> List {
    reply(|| {
        let (groups, training) = (convert::groups(&training)?, inputs(&training)?);
        let ensemble = if model.field("members")?.is_null() {
            stationary(&model, &training)?
        } else {
            Ensemble::restore(&model.into())?
        };
        Ok(ExternalPtr::new(Forecaster::new(ensemble, training, groups, guarded)).into())
    })
}

fn ask<T: Send>(
    pointer: Robj,
    engine: &List,
    query: impl FnOnce(&Forecaster, &Runtime) -> vgpr_core::Result<T> + Send,
) -> Outcome<T> {
    let pointer = ExternalPtr::<Forecaster>::try_from(pointer)?;
    let forecaster = pointer.try_addr()?;
    run(engine, |runtime| query(forecaster, runtime))
}

fn forecast(found: Forecast) -> Robj {
    let [mean, variance] = convert::beliefs(&found.beliefs);
    list!(mean = mean, variance = variance, noise = found.noise).into()
}

/// `others` is empty, or has training `rows`, or has a `source` with the background's `columns` and `rows`.
#[extendr]
fn rs_forecast(pointer: Robj, targets: List, others: List, m: &[i32], engine: List) -> List {
    reply(|| {
        let (targets, m) = (inputs(&targets)?, m.first().map(|&m| m as usize));
        let rows: Vec<u32> = others.indices("rows")?.iter().map(|&row| row as u32).collect();
        let source = Some(others.field("source")?)
            .filter(|source| !source.is_null())
            .map(|source| Source::new(&source))
            .transpose()?;
        let covariates = source
            .as_ref()
            .map(|source| Outcome::Ok(source.covariates()?.narrowed(&others.indices("columns")?)))
            .transpose()?;
        let others = match &covariates {
            Some(covariates) => Others::Given(covariates, &rows),
            None if rows.is_empty() => Others::Absent,
            None => Others::Training(&rows),
        };
        ask(pointer, &engine, |forecaster, runtime| forecaster.forecast(runtime, &targets, others, m))
            .map(forecast)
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
            .map(forecast)
    })
}

#[extendr]
fn rs_deviations(pointer: Robj, latent: i32, targets: List, normals: Robj, m: i32, engine: List) -> List {
    reply(|| {
        let (targets, normals) = (inputs(&targets)?, points(&normals)?);
        let (draws, variance) = ask(pointer, &engine, |forecaster, runtime| {
            forecaster.deviations(runtime, latent as usize - 1, &targets, &normals, m as usize)
        })?;
        Ok(list!(draws = matrix(&draws), variance = variance).into())
    })
}

#[extendr]
fn rs_sum_covariance(
    pointer: Robj,
    latent: i32,
    targets: List,
    sums: &[i32],
    weights: &[f64],
    engine: List,
) -> List {
    reply(|| {
        let (targets, sums) = (inputs(&targets)?, from_one(sums));
        Ok(ask(pointer, &engine, |forecaster, runtime| {
            forecaster.sum_covariance(runtime, latent as usize - 1, &targets, (&sums, weights))
        })?
        .into())
    })
}

#[extendr]
fn rs_importance(pointer: Robj, rows: &[i32], donors: &[i32], engine: List) -> List {
    reply(|| {
        Ok(ask(pointer, &engine, |forecaster, runtime| {
            forecaster.importances(runtime, &from_one(rows), &from_one(donors))
        })?
        .into())
    })
}

#[extendr]
fn rs_screen(pointer: Robj, locs: Robj, positions: &[i32], m: i32, engine: List) -> List {
    reply(|| {
        let source = Source::new(&locs)?;
        let candidates = source.covariates()?;
        let found = ask(pointer, &engine, |forecaster, runtime| {
            forecaster.screen(runtime, &candidates, &from_one(positions), m as usize)
        })?;
        let (gradient, z): (Vec<f64>, Vec<f64>) = found.iter().map(|column| (column.sum, column.z())).unzip();
        Ok(list!(gradient = gradient, z = z).into())
    })
}

/// From matrices with a column for each linear predictor.
#[extendr]
fn rs_moments(family: i32, mean: Robj, variance: Robj, engine: List) -> List {
    reply(|| {
        let (mean, variance) = (points(&mean)?, points(&variance)?);
        let belief = |row: usize, function: usize| Estimate {
            value: mean.row(row)[function],
            variance: variance.row(row)[function],
        };
        let beliefs = (0..mean.dim())
            .map(|function| (0..mean.len()).map(|row| belief(row, function)).collect())
            .collect();
        let [mean, variance] = convert::beliefs(&run(&engine, |runtime| {
            response_moments(runtime, Family::ALL[family as usize - 1], &beliefs)
        })?);
        Ok(list!(mean = mean, variance = variance).into())
    })
}

extendr_module! {
    mod predicting;
    fn rs_forecaster;
    fn rs_forecast;
    fn rs_means;
    fn rs_leave_one_out;
    fn rs_deviations;
    fn rs_sum_covariance;
    fn rs_importance;
    fn rs_screen;
    fn rs_moments;
}
