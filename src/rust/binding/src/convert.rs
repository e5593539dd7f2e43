//! Conversions between R's lists and the core's types. R counts from one, the core from zero.

use extendr_api::prelude::*;
use vgpr_core::{
    Beliefs, Blocks, CellScatter, Effects, Estimate, Estimates, Evaluation, Family, Field, Fit, Forecast,
    Grouping, Kernel, Likelihood, Model, NONE, Ordering, Outcomes, Parameters, Path, Points, Preset,
    Refinements, Sample, Settings, Span, Stack, Start, Term, Tests, TimeGrid, Verdict,
};

use crate::fields::NamedElements;
use crate::outcome::Fallible;
use crate::r_api::integers;
use crate::stored::{Restored, Stored};

pub fn from_one(indices: &[i32]) -> Vec<u32> {
    indices.iter().map(|&index| index as u32 - 1).collect()
}

pub fn to_one(indices: &[u32]) -> Vec<i32> {
    indices.iter().map(|&index| index as i32 + 1).collect()
}

pub fn points(matrix: &Robj) -> Fallible<Points> {
    Points::restore(matrix)
}

/// From rows of an `NNarray`.
pub fn blocks(matrix: &Robj) -> Fallible<Blocks> {
    let entries = integers(matrix).ok_or("not a matrix of integers")?;
    let (count, m) = (matrix.nrows(), matrix.ncols() - 1);
    let mut neighbors = vec![NONE; count * m];
    // A strip of rows at a time, so that both sides of the transposition stay in the cache.
    for (strip, out) in neighbors.chunks_mut(64 * m.max(1)).enumerate() {
        for (rank, column) in entries.chunks_exact(count).skip(1).enumerate() {
            for (block, &row) in out.chunks_exact_mut(m).zip(&column[64 * strip..]) {
                block[rank] = if row > 0 { row as u32 - 1 } else { NONE };
            }
        }
    }
    Ok(Blocks { m, targets: from_one(&entries[..count]), neighbors })
}

fn kernel(list: &List) -> Fallible<Option<Kernel>> {
    Ok(list.indices("kernel")?.first().map(|&index| Kernel::ALL[index]))
}

pub fn parameters(list: &List) -> Fallible<Parameters> {
    Ok(Parameters {
        kernel: kernel(list)?.ok_or("kernel")?,
        columns: list.indices("columns")?,
        relevances: list.numbers("relevances")?,
        variance: list.number("variance")?,
        nugget: list.number("nugget")?,
    })
}

pub fn groups(list: &List) -> Fallible<Option<Vec<u32>>> {
    Ok(integers(&list.field("groups")?).map(from_one))
}

pub fn groupings(list: &List) -> Fallible<Vec<Grouping>> {
    let grouping = |own: Robj| {
        let own = List::try_from(own)?;
        Ok(Grouping {
            codes: integers(&own.field("codes")?).map(from_one).ok_or("codes")?,
            design: points(&own.field("design")?)?,
        })
    };
    list.field("groupings")?.as_list().iter().flat_map(List::values).map(grouping).collect()
}

pub fn fields(list: &List) -> Fallible<Vec<Field>> {
    let field = |own: Robj| {
        let own = List::try_from(own)?;
        Ok(Field {
            places: points(&own.field("places")?)?,
            directions: own.indices("directions")?,
            grouping: own.indices("bar")?.first().copied(),
        })
    };
    list.field("fields")?.as_list().iter().flat_map(List::values).map(field).collect()
}

pub fn strata(list: &List) -> Fallible<Vec<u32>> {
    Ok(list.indices("strata")?.iter().map(|&stratum| stratum as u32).collect())
}

pub fn outcomes(task: &List) -> Fallible<Outcomes> {
    let (family, functions) = (Family::ALL[task.count("family")? - 1], task.count("functions")?);
    let plain = Outcomes::new(
        family,
        functions,
        task.numbers("y")?,
        task.numbers("weights")?,
        task.numbers("offset")?,
    );
    let spans: Vec<Span> =
        task.numbers("spans")?.chunks_exact(3).map(|own| [own[0], own[1], own[2]]).collect();
    Ok(match task.optional("stratum_count")? {
        Some(count) => plain.with_times(&spans, &strata(task)?, count as usize),
        None => Outcomes { spans, knots: task.optional("knots")?.unwrap_or_default() as usize, ..plain },
    })
}

/// The stratum, the time and the kind of each knot of a baseline hazard; `NULL` for other families.
pub fn knots(likelihood: &Likelihood) -> Robj {
    let of = |grid: &TimeGrid| {
        let strata =
            (0..grid.strata()).flat_map(|stratum| grid.knots_of(stratum).map(move |_| stratum as i32 + 1));
        list!(stratum = strata.collect::<Vec<i32>>(), time = &grid.times, is_step = grid.is_step.clone())
            .into()
    };
    likelihood.hazard.as_ref().map_or_else(|| ().into(), |hazard| of(&hazard.grid))
}

pub fn sample(task: &List) -> Fallible<Sample> {
    let cell = |own: &[f64]| CellScatter { squares: own[0], freedom: own[1] };
    let sample = Sample {
        rows: integers(&task.field("rows")?).map(from_one).ok_or("rows")?,
        data: points(&task.field("data")?)?,
        noise: task.numbers("noise")?,
        groups: groups(task)?,
        groupings: groupings(task)?,
        fields: fields(task)?,
        has_clusters: !task.field("has_clusters")?.is_null(),
        outcomes: outcomes(task)?,
        ..Sample::default()
    };
    Ok(sample.of_cells(task.numbers("cells")?.chunks_exact(2).map(cell).collect()))
}

fn start(list: List) -> Fallible<Start> {
    Ok(Start {
        variance: list.number("variance")?,
        relevances: list.numbers("relevances")?,
        nugget: list.number("nugget")?,
        fixed_variance: list.flag("fixed_variance")?,
        fixed_columns: list.indices("fixed_columns")?,
        fixed_nugget: list.flag("fixed_nugget")?,
    })
}

pub fn preset(settings: &List) -> Fallible<Preset> {
    Ok(if settings.field("preset")?.as_str() == Some("paper") { Preset::Paper } else { Preset::Default })
}

pub fn settings(list: &List) -> Fallible<Settings> {
    let choice = |name| Restored::restore(&list.field(name)?);
    Ok(Settings {
        conventions: preset(list)?.conventions(),
        calibrates: list.flag("calibrates")?,
        merges: list.flag("merges")?,
        reselects: list.flag("reselects")?,
        predicts_new_groups: list.flag("predicts_new_groups")?,
        refinements: Refinements {
            warp: choice("warp")?,
            additive: choice("additive")?,
            background: choice("background")?,
            varying_noise: choice("varying_noise")?,
            rotation: choice("rotation")?,
            warp_response: choice("warp_response")?,
        },
        trees: choice("trees")?,
        adjusted: Option::restore(&list.field("adjusted")?)?.unwrap_or_default(),
        treatment: list.indices("treatment")?.first().copied(),
        kernel: kernel(list)?,
        m: list.optional("m")?.map(|m| m as usize),
        k: list.count("k")?,
        gamma: list.number("gamma")?,
        kappa: list.count("kappa")?,
        batch_size: list.optional("batch_size")?.map(|size| size as usize),
        max_iter: list.count("max_iter")?,
        min_improvement: list.optional("min_improvement")?,
        ordering: match list.field("ordering")?.as_str() {
            Some("maxmin") => Ordering::Maximin,
            Some("random") => Ordering::Random,
            _ => Ordering::Auto,
        },
        max_selected: list.count("max_selected")?,
        keep: list.indices("keep")?,
        start: list.field("start")?.as_list().filter(|list| !list.is_empty()).map(start).transpose()?,
        is_exact: list.flag("is_exact")?,
        is_searching: false,
        proposed: list.indices("proposed")?,
        robust: list.flag("robust")?,
        budget: Option::restore(&list.field("budget")?)?.unwrap_or_default(),
        seed: list.number("seed")? as u64,
    })
}

pub fn evaluation(found: &Evaluation) -> Robj {
    list!(
        loglik = found.loglik,
        gradient = &found.gradient,
        information = found.information.values(),
        beta = &found.beta,
        beta_information = found.beta_information.values()
    )
    .into()
}

fn model(model: &Model) -> Robj {
    let each = |value: fn(&Term) -> f64| model.terms.iter().map(value).collect::<Vec<f64>>();
    list!(
        kernel = model.kernel as i32 + 1,
        columns = model.terms.iter().map(|term| term.column as i32 + 1).collect::<Vec<i32>>(),
        relevances = each(Term::relevance),
        squared_units = each(Term::squared_unit),
        variance = model.variance,
        nugget = model.nugget,
        groups = &model.groups,
        beta = &model.beta
    )
    .into()
}

fn verdict(verdict: &Verdict) -> Robj {
    let from_one = |columns: &[usize]| columns.iter().map(|&column| column as i32 + 1).collect::<Vec<i32>>();
    list!(
        confounders = from_one(&verdict.confounders),
        determiners = from_one(&verdict.determiners),
        lacks_rows = verdict.lacks_rows
    )
    .into()
}

pub fn path(path: &Path, finished: Option<&Fit>) -> Robj {
    list!(
        finished = finished.map_or_else(|| ().into(), fit),
        lambda = path.steps.iter().map(|step| step.lambda).collect::<Vec<f64>>(),
        score = path.steps.iter().map(|step| step.score).collect::<Vec<f64>>(),
        models = List::from_values(path.steps.iter().map(|step| model(&step.model))),
        best = path.best as i32 + 1,
        stop = format!("{:?}", path.stop)
    )
    .into()
}

/// The means and the variances, with a column for each latent function.
pub fn beliefs(beliefs: &Beliefs) -> [Robj; 2] {
    let parts: [fn(Estimate) -> f64; 2] = [|belief| belief.value, |belief| belief.variance];
    parts.map(|part| {
        RMatrix::new_matrix(beliefs[0].len(), beliefs.len(), |row, function| part(beliefs[function][row]))
            .into()
    })
}

pub fn fit(fit: &Fit) -> Robj {
    let Fit { report, planned, refined, calibration, .. } = fit;
    let function = |(beta, covariance): (&Vec<f64>, &Vec<f64>)| {
        let own = model(&Model { beta: beta.clone(), ..report.model.clone() });
        list!(model = own, beta_covariance = covariance, information = report.information.values())
    };
    let (outliers, predicted): (Vec<u32>, Vec<f64>) =
        fit.outliers.iter().map(|outlier| (outlier.observation, outlier.predicted)).unzip();
    let (copies, originals): (Vec<u32>, Vec<u32>) = fit.copies.iter().copied().unzip();
    let (checks, [mean, variance]) = (&refined.checks, beliefs(&refined.checks.forecast.beliefs));
    list!(
        functions = List::from_values(report.beta.iter().zip(&report.beta_covariances).map(function)),
        loglik = report.loglik,
        loglik_share = report.share,
        converged = report.converged,
        m = report.m as i32,
        m_pred = refined.stack.as_ref().map_or(planned.m, Stack::conditioning_rows) as i32,
        global = &planned.global,
        fills = &fit.fills,
        noise = &fit.noise,
        outliers = list!(row = to_one(&outliers), predicted = predicted),
        copies = list!(row = to_one(&copies), original = to_one(&originals)),
        stack = refined.stack.store(),
        estimates = refined.estimates.as_ref().map_or_else(|| ().into(), estimates),
        background_columns = refined.others.iter().map(|&column| column as i32 + 1).collect::<Vec<i32>>(),
        leading_columns = refined.leading.iter().map(|&column| column as i32 + 1).collect::<Vec<i32>>(),
        background_gain = refined.background_gain,
        typical_noise = refined.noise,
        adopted = refined.adopted.store(),
        has_trees = refined.has_trees(),
        verdicts = List::from_values(fit.verdicts.iter().map(verdict)),
        dispersion = refined.stack.as_ref().map_or(0.0, |stack| stack.likelihood.dispersion()),
        power = refined.stack.as_ref().and_then(|stack| stack.likelihood.power()).store(),
        baseline = refined.stack.as_ref().map_or(Vec::new(), |stack| stack.likelihood.baseline()),
        knots = refined.stack.as_ref().map_or_else(|| ().into(), |stack| knots(&stack.likelihood)),
        calibration =
            list!(stretch = &calibration.stretch, lower = &calibration.lower, upper = &calibration.upper),
        checks = list!(
            rows = to_one(&checks.observations),
            counts = &checks.counts,
            mean = mean,
            variance = variance,
            noise = &checks.forecast.noise,
            unseen = &checks.forecast.unseen,
            of_new_groups = checks.of_new_groups.as_ref().map_or_else(|| ().into(), forecast),
            optimism = checks.optimism
        )
    )
    .into()
}

pub fn estimates(estimates: &Estimates) -> Robj {
    let effects = |Effects { covariance, means, marginal }: &Effects| {
        list!(covariance = covariance.store(), means = means.store(), marginal = marginal.store())
    };
    list!(
        beta = estimates.beta.store(),
        beta_covariances = estimates.beta_covariances.store(),
        effects = List::from_values(estimates.effects.iter().map(effects)),
        fields = estimates.fields.store(),
        noise = estimates.noise
    )
    .into()
}

pub fn forecast(found: &Forecast) -> Robj {
    let [mean, variance] = beliefs(&found.beliefs);
    list!(
        mean = mean,
        variance = variance,
        noise = &found.noise,
        unseen = &found.unseen,
        shared = &found.shared
    )
    .into()
}

pub fn tests(tests: &Tests) -> Robj {
    let columns = |own: &[usize]| own.iter().map(|&column| column as i32 + 1).collect::<Vec<i32>>();
    list!(
        log_p = &tests.columns,
        sets = List::from_values(tests.sets.iter().map(|set| columns(&set.0))),
        sets_log_p = tests.sets.iter().map(|set| set.1).collect::<Vec<f64>>(),
        selected = columns(&tests.selected)
    )
    .into()
}

/// The inverse of [`beliefs`].
pub fn as_beliefs(mean: &Robj, variance: &Robj) -> Fallible<Beliefs> {
    let (mean, variance) = (points(mean)?, points(variance)?);
    let belief = |row: usize, function: usize| Estimate {
        value: mean.row(row)[function],
        variance: variance.row(row)[function],
    };
    Ok((0..mean.dim()).map(|function| (0..mean.len()).map(|row| belief(row, function)).collect()).collect())
}
