//! What R asks of a forecast, on the scale of the response. A `model` is a family with its parameters, and `found`
//! a forecast in the caller's units.

use extendr_api::prelude::*;
use vgpr_core::{
    Averages, Calibration, Drawn, Family, Forecast, Gaussian, Intervals, Points, Predictive, Quantity,
    ResponseModel, ResponseWarp, RowsForecast, WeightedSums,
};

use crate::convert::{self, points};
use crate::fields::NamedElements;
use crate::hazards::time_model;
use crate::outcome::{Fallible, reply};
use crate::predicting::{ask, inputs, with_others};
use crate::stored::{Restored, Stored};
use crate::worker::run;

pub fn response_model(model: &List) -> Fallible<ResponseModel> {
    Ok(ResponseModel {
        family: Family::ALL[model.count("family")? - 1],
        dispersion: model.number("dispersion")?,
        power: model.optional("power")?.unwrap_or_default(),
        shape: Option::restore(&model.field("shape")?)?,
        baseline: model.numbers("baseline")?,
        unordered_share: model.optional("unordered_share")?.unwrap_or_default(),
        times: time_model(model)?,
        gaussian: Gaussian {
            warp: Option::restore(&model.field("warp")?)?.unwrap_or(ResponseWarp::IDENTITY),
            unit: model.number("unit")?,
            calibration: match model.numbers("stretch")? {
                stretch if stretch.is_empty() => Calibration::default(),
                stretch => {
                    Calibration { stretch, lower: model.numbers("lower")?, upper: model.numbers("upper")? }
                }
            },
            calibrates_groups: model.flag("calibrates_groups")?,
        },
    })
}

fn rows_forecast(found: &List) -> Fallible<RowsForecast> {
    let donors = found.field("donors")?.as_list().filter(|donors| !donors.is_empty());
    Ok(RowsForecast {
        forecast: Forecast {
            beliefs: convert::as_beliefs(&found.field("mean")?, &found.field("variance")?)?,
            noise: found.numbers("noise")?,
            unseen: found.numbers("unseen")?,
            shared: Vec::new(),
        },
        bases: found.numbers("base")?,
        weights: found.numbers("weights")?,
        entries: found.numbers("entries")?,
        strata: convert::strata(found)?,
        baseline_variances: Option::restore(&found.field("baseline_variances")?)?,
        open: found.indices("open")?.iter().map(|&row| row as u32).collect(),
        donors: donors.map(|donors| rows_forecast(&donors).map(Box::new)).transpose()?,
    })
}

/// From a `type` of `predict()` with what it needs.
fn quantity(wanted: &List) -> Fallible<Quantity> {
    Ok(match wanted.field("type")?.as_str() {
        Some("link") => Quantity::Link,
        Some("cumulative") => Quantity::Cumulative,
        Some("survival") => Quantity::Survival(wanted.numbers("times")?),
        Some("quantile") => Quantity::TimeQuantiles(wanted.numbers("p")?),
        Some("risk") => Quantity::Risk(wanted.number("centre")?),
        _ => Quantity::Mean,
    })
}

fn answer<T: Send>(
    model: &List,
    found: &List,
    engine: &List,
    question: impl FnOnce(Predictive) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let (model, rows) = (&response_model(model)?, &rows_forecast(found)?);
    run(engine, |runtime| question(Predictive { runtime, model, rows }))
}

fn intervals(Intervals { lower, upper }: Intervals) -> Robj {
    list!(lwr = lower.store(), upr = upper.store()).into()
}

#[extendr]
fn rs_pooled(found: List) -> List {
    reply(|| Ok(convert::forecast(&rows_forecast(&found)?.pooled())))
}

#[extendr]
fn rs_estimates(model: List, found: List, wanted: List, engine: List) -> List {
    reply(|| {
        let wanted = quantity(&wanted)?;
        let [mean, variance] =
            convert::beliefs(&answer(&model, &found, &engine, |rows| rows.estimates(&wanted))?);
        Ok(list!(mean = mean, variance = variance).into())
    })
}

#[extendr]
fn rs_confidence(model: List, found: List, wanted: List, level: f64, centres: Robj, engine: List) -> List {
    reply(|| {
        let (wanted, centres) = (quantity(&wanted)?, points(&centres)?);
        answer(&model, &found, &engine, |rows| rows.confidence_intervals(&wanted, level, &centres))
            .map(intervals)
    })
}

#[extendr]
fn rs_prediction(model: List, found: List, level: f64, engine: List) -> List {
    reply(|| answer(&model, &found, &engine, |rows| rows.prediction_intervals(level)).map(intervals))
}

#[extendr]
fn rs_response_variances(model: List, found: List, engine: List) -> List {
    reply(|| Ok(answer(&model, &found, &engine, |rows| rows.response_variances())?.store()))
}

#[extendr]
fn rs_exceedances(model: List, found: List, values: Robj, engine: List) -> List {
    reply(|| {
        let values = points(&values)?;
        Ok(answer(&model, &found, &engine, |rows| rows.exceedances(&values))?.store())
    })
}

#[extendr]
fn rs_quantiles(model: List, found: List, shares: &[f64], engine: List) -> List {
    reply(|| Ok(answer(&model, &found, &engine, |rows| rows.quantiles(shares))?.store()))
}

#[extendr]
fn rs_ranked_scores(model: List, found: List, responses: &[f64], count: f64, engine: List) -> List {
    reply(
        || Ok(answer(&model, &found, &engine, |rows| rows.ranked_scores(responses, count as usize))?.into()),
    )
}

#[extendr]
fn rs_error_shape(
    model: List,
    found: List,
    responses: &[f64],
    all: &[f64],
    keeps_sign: bool,
    optimism: f64,
    engine: List,
) -> List {
    reply(|| {
        Ok(answer(
            &model,
            &found,
            &engine,
            |rows| Ok(rows.error_shape(responses, all, keeps_sign, optimism)),
        )?
        .store())
    })
}

#[extendr]
fn rs_normal_scores(model: List, found: List, ends: Robj, uniforms: &[f64], engine: List) -> List {
    reply(|| {
        let ends = points(&ends)?;
        Ok(answer(&model, &found, &engine, |rows| rows.normal_scores(&ends, uniforms))?.into())
    })
}

/// The `wanted` draws are `of` "responses" or "means", or else about a quantity.
#[extendr]
fn rs_draws(model: List, found: List, wanted: List, deviations: List, seed: f64, engine: List) -> List {
    reply(|| {
        let drawn = match wanted.field("of")?.as_str() {
            Some("responses") => Drawn::Responses,
            Some("means") => Drawn::Means,
            _ => Drawn::About(quantity(&wanted)?),
        };
        let deviations = deviations.values().map(|own| points(&own)).collect::<Fallible<Vec<Points>>>()?;
        Ok(answer(&model, &found, &engine, |rows| rows.draws(&drawn, &deviations, seed as u64))?.into())
    })
}

/// The `averages` have the rows' inputs, `others`, `sums` and `weights`, and any `contrasts`; the `centres` of the
/// bands, their variances `of_sampling`, and their `level`.
#[extendr]
fn rs_bands(pointer: Robj, model: List, found: List, averages: List, engine: List) -> List {
    reply(|| {
        let (model, rows) = (&response_model(&model)?, &rows_forecast(&found)?);
        let targets = inputs(&averages)?;
        let places: Vec<u32> = averages.indices("sums")?.iter().map(|&sum| sum as u32).collect();
        let sums = WeightedSums { places: &places, weights: &averages.numbers("weights")? };
        let contrasts = Option::<Points>::restore(&averages.field("contrasts")?)?;
        let (centres, of_sampling) =
            (points(&averages.field("centres")?)?, points(&averages.field("of_sampling")?)?);
        let level = averages.number("level")?;
        with_others(&List::try_from(averages.field("others")?)?, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                let (unit, contrasts) = (model.gaussian.unit, contrasts.as_ref());
                let averages = Averages { forecaster, rows: (&targets, others), sums, unit, contrasts };
                Predictive { runtime, model, rows }.bands(&averages, &centres, &of_sampling, level)
            })
        })
        .map(intervals)
    })
}

/// That of the first latent function among the `targets`.
#[extendr]
fn rs_covariance(pointer: Robj, targets: List, others: List, engine: List) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let rows = targets.table.len();
        let places: Vec<u32> = (0..rows as u32).collect();
        let sums = WeightedSums { places: &places, weights: &vec![1.0; rows] };
        let found = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.sum_covariance(runtime, 0, (&targets, others), sums)
            })
        })?;
        Ok(Points::from_fn(rows, rows, |a, b| found[(a, b)]).store())
    })
}

extendr_module! {
    mod querying;
    fn rs_pooled;
    fn rs_estimates;
    fn rs_confidence;
    fn rs_prediction;
    fn rs_response_variances;
    fn rs_exceedances;
    fn rs_quantiles;
    fn rs_ranked_scores;
    fn rs_error_shape;
    fn rs_normal_scores;
    fn rs_draws;
    fn rs_bands;
    fn rs_covariance;
}
