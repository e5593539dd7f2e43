//! The calls that take a forecast of the linear predictors to the scale of the response: estimates, intervals,
//! quantiles, scores, residuals and draws.
//!
//! Most calls take the same two lists. `model` is the response's family with its parameters (see [`response_model`]).
//! `found` is a forecast from `predicting.rs` that R has put into the user's units (see [`rows_forecast`]).

use extendr_api::prelude::*;
use vgpr_core::{
    Averages, Calibration, Drawn, Family, Forecast, Gaussian, Intervals, Points, Predictive, Quantity,
    ResponseModel, ResponseWarp, RowsForecast, WeightedSums,
};

use crate::convert::{self, points};
use crate::fallible::{Fallible, reply};
use crate::hazards::time_model;
use crate::named_elements::NamedElements;
use crate::predicting::{ask, inputs, with_others};
use crate::stored::{Restored, Stored};
use crate::worker::run;

/// Reads how a response is distributed, given its linear predictors. A Gaussian fit without a `stretch` has
/// uncalibrated intervals.
pub fn response_model(model: &List) -> Fallible<ResponseModel> {
    Ok(ResponseModel {
        family: Family::ALL[model.count("family")? - 1],
        dispersion: model.number("dispersion")?,
        power: model.optional("power")?.unwrap_or_default(),
        shape: Option::restore(&model.element("shape")?)?,
        baseline: model.numbers("baseline")?,
        unordered_share: model.optional("unordered_share")?.unwrap_or_default(),
        times: time_model(model)?,
        gaussian: Gaussian {
            warp: Option::restore(&model.element("warp")?)?.unwrap_or(ResponseWarp::IDENTITY),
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

/// Reads a forecast, with what else the response's distribution needs of each row, such as its weight and stratum.
///
/// A row is `open` if it misses a covariate for which the fit has no fill. Its forecast is then a mixture over its
/// `donors`, which are versions of the row with that gap filled in different ways.
fn rows_forecast(found: &List) -> Fallible<RowsForecast> {
    let donors = found.element("donors")?.as_list().filter(|donors| !donors.is_empty());
    Ok(RowsForecast {
        forecast: Forecast {
            beliefs: convert::as_beliefs(&found.element("mean")?, &found.element("variance")?)?,
            noise: found.numbers("noise")?,
            unseen: found.numbers("unseen")?,
            shared: Vec::new(),
        },
        bases: found.numbers("base")?,
        weights: found.numbers("weights")?,
        entries: found.numbers("entries")?,
        strata: convert::strata(found)?,
        baseline_variances: Option::restore(&found.element("baseline_variances")?)?,
        open: found.row_indices("open")?,
        donors: donors.map(|donors| rows_forecast(&donors).map(Box::new)).transpose()?,
    })
}

/// Reads the quantity that is `wanted`: a `type` of R's `predict()`, with the times, chances or centre that the type
/// needs.
fn quantity(wanted: &List) -> Fallible<Quantity> {
    Ok(match wanted.element("type")?.as_str() {
        Some("link") => Quantity::Link,
        Some("cumulative") => Quantity::Cumulative,
        Some("survival") => Quantity::Survival(wanted.numbers("times")?),
        Some("quantile") => Quantity::TimeQuantiles(wanted.numbers("p")?),
        Some("risk") => Quantity::Risk(wanted.number("centre")?),
        _ => Quantity::Mean,
    })
}

/// Puts a `question` to the predictive distribution of the rows in `found`, on the `engine`'s threads.
fn answer<T: Send>(
    model: &List,
    found: &List,
    engine: &List,
    question: impl FnOnce(Predictive) -> vgpr_core::Result<T> + Send,
) -> Fallible<T> {
    let model = &response_model(model)?;
    let rows = &rows_forecast(found)?;
    run(engine, |runtime| question(Predictive { runtime, model, rows }))
}

/// Gives the ends of intervals the names that R's `predict()` uses.
fn intervals(Intervals { lower, upper }: Intervals) -> Robj {
    list!(lwr = lower.store(), upr = upper.store()).into()
}

/// Returns the forecast in which each open row has the mean and the variance of the mixture of its donors (see
/// [`rows_forecast`]).
#[extendr]
fn rs_pooled(found: List) -> List {
    reply(|| Ok(convert::forecast(&rows_forecast(&found)?.pooled())))
}

/// Returns each row's estimate of the `wanted` quantity, and the variance of that estimate.
#[extendr]
fn rs_estimates(model: List, found: List, wanted: List, engine: List) -> List {
    reply(|| {
        let wanted = quantity(&wanted)?;
        let [mean, variance] =
            convert::beliefs(&answer(&model, &found, &engine, |rows| rows.estimates(&wanted))?);
        Ok(list!(mean = mean, variance = variance).into())
    })
}

/// Returns confidence intervals for the `wanted` quantity. Each is widened if need be to hold its estimate in
/// `centres`.
#[extendr]
fn rs_confidence(model: List, found: List, wanted: List, level: f64, centres: Robj, engine: List) -> List {
    reply(|| {
        let wanted = quantity(&wanted)?;
        let centres = points(&centres)?;
        answer(&model, &found, &engine, |rows| rows.confidence_intervals(&wanted, level, &centres))
            .map(intervals)
    })
}

/// Returns prediction intervals for new responses, with the coverage `level`.
#[extendr]
fn rs_prediction(model: List, found: List, level: f64, engine: List) -> List {
    reply(|| answer(&model, &found, &engine, |rows| rows.prediction_intervals(level)).map(intervals))
}

/// Returns the variance of a new response at each row, or that of each class's indicator.
#[extendr]
fn rs_response_variances(model: List, found: List, engine: List) -> List {
    reply(|| Ok(answer(&model, &found, &engine, |rows| rows.response_variances())?.store()))
}

/// Returns the chance that a new response exceeds each value in its row of `values`.
#[extendr]
fn rs_exceedances(model: List, found: List, values: Robj, engine: List) -> List {
    reply(|| {
        let values = points(&values)?;
        Ok(answer(&model, &found, &engine, |rows| rows.exceedances(&values))?.store())
    })
}

/// Returns the quantiles of new responses, with a column for each of the probabilities in `shares`.
#[extendr]
fn rs_quantiles(model: List, found: List, shares: &[f64], engine: List) -> List {
    reply(|| Ok(answer(&model, &found, &engine, |rows| rows.quantiles(shares))?.store()))
}

/// Returns the continuous ranked probability score of each of the `responses`, from `count` pairs of quantiles.
#[extendr]
fn rs_ranked_scores(model: List, found: List, responses: &[f64], count: f64, engine: List) -> List {
    reply(
        || Ok(answer(&model, &found, &engine, |rows| rows.ranked_scores(responses, count as usize))?.into()),
    )
}

/// Learns the distribution of a Gaussian fit's errors from the forecasts of some left-out rows and their `responses`.
///
/// `all` has all the fit's responses, which give the support. If `keeps_sign` is set and they have one sign, zero
/// bounds the support. The errors are multiplied by exp(`optimism`), since new rows have larger errors than rows that
/// the parameters were fitted to.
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
        let shape = answer(&model, &found, &engine, |rows| {
            Ok(rows.error_shape(responses, all, keeps_sign, optimism))
        })?;
        Ok(shape.store())
    })
}

/// Returns randomised quantile residuals. Each response lies between the two `ends` in its row, which differ if it is
/// censored. Each row has one of the `uniforms` as its random number.
#[extendr]
fn rs_normal_scores(model: List, found: List, ends: Robj, uniforms: &[f64], engine: List) -> List {
    reply(|| {
        let ends = points(&ends)?;
        Ok(answer(&model, &found, &engine, |rows| rows.normal_scores(&ends, uniforms))?.into())
    })
}

/// Turns standardised `deviations` from `rs_deviations`, a matrix for each latent function, into draws. In the result,
/// a row's columns vary fastest, then the rows, then the draws.
///
/// If the element `of` in `wanted` is "responses" or "means", new responses or mean responses are drawn. Otherwise
/// `wanted` names a [`quantity()`], and the draws are centred on its estimate (see [`Drawn::About`]).
#[extendr]
fn rs_draws(model: List, found: List, wanted: List, deviations: List, seed: f64, engine: List) -> List {
    reply(|| {
        let drawn = match wanted.element("of")?.as_str() {
            Some("responses") => Drawn::Responses,
            Some("means") => Drawn::Means,
            _ => Drawn::About(quantity(&wanted)?),
        };
        let deviations =
            deviations.values().map(|matrix| points(&matrix)).collect::<Fallible<Vec<Points>>>()?;
        Ok(answer(&model, &found, &engine, |rows| rows.draws(&drawn, &deviations, seed as u64))?.into())
    })
}

/// Returns confidence bands about weighted averages of the mean response, or about contrasts of such averages.
///
/// The list `averages` has the rows' inputs and `others`, as in `predicting.rs`. Its `sums` say which average each row
/// belongs to, its `weights` give the row's weight there, and any `contrasts` have a row of coefficients for each
/// contrast. It also has the bands' `centres` and `level`, and in `of_sampling` the variances that the centres have
/// because they average over only a sample of the training rows.
#[extendr]
fn rs_bands(pointer: Robj, model: List, found: List, averages: List, engine: List) -> List {
    reply(|| {
        let model = &response_model(&model)?;
        let rows = &rows_forecast(&found)?;
        let targets = inputs(&averages)?;
        let places = averages.row_indices("sums")?;
        let sums = WeightedSums { places: &places, weights: &averages.numbers("weights")? };
        let contrasts = Option::<Points>::restore(&averages.element("contrasts")?)?;
        let centres = points(&averages.element("centres")?)?;
        let of_sampling = points(&averages.element("of_sampling")?)?;
        let level = averages.number("level")?;
        with_others(&List::try_from(averages.element("others")?)?, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                let averages = Averages {
                    forecaster,
                    rows: (&targets, others),
                    sums,
                    unit: model.gaussian.unit,
                    contrasts: contrasts.as_ref(),
                };
                Predictive { runtime, model, rows }.bands(&averages, &centres, &of_sampling, level)
            })
        })
        .map(intervals)
    })
}

/// Returns the posterior covariance matrix of the first latent function at the `targets`, in the core's units. The core
/// gives covariances of weighted sums, so each row is made a sum of its own with a weight of one.
#[extendr]
fn rs_covariance(pointer: Robj, targets: List, others: List, engine: List) -> List {
    reply(|| {
        let targets = inputs(&targets)?;
        let rows = targets.table.len();
        let places: Vec<u32> = (0..rows as u32).collect();
        let sums = WeightedSums { places: &places, weights: &vec![1.0; rows] };
        let covariance = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, runtime| {
                forecaster.sum_covariance(runtime, 0, (&targets, others), sums)
            })
        })?;
        Ok(Points::from_fn(rows, rows, |a, b| covariance[(a, b)]).store())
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
