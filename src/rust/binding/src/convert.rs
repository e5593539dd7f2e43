//! Converts the arguments of R's calls into the core's types, and the core's results into R's lists.
//!
//! Each function is named after what it converts. R counts rows, columns and codes from one and the core counts from
//! zero, so every index is shifted here. The models that a fit saves have a layout of their own, in `stored.rs`.

use extendr_api::prelude::*;
use vgpr_core::{
    Beliefs, CellScatter, ConditioningSets, Effects, Estimate, Estimates, Evaluation, Family, Field, Fit,
    Forecast, Grouping, Kernel, Likelihood, Model, NONE, Ordering, Outcomes, Parameters, Path, Points,
    Preset, Refinements, Sample, Settings, Span, Stack, Start, Term, Tests, TimeGrid, Verdict,
};

use crate::fallible::Fallible;
use crate::named_elements::NamedElements;
use crate::r_api::integers;
use crate::stored::{Restored, Stored};

/// An `NNarray` is transposed in strips of this many rows, so that both sides of the transposition stay in the cache.
const STRIP_ROWS: usize = 64;

/// Takes R's indices, which count from one, to the core's.
pub fn from_one(indices: &[i32]) -> Vec<u32> {
    indices.iter().map(|&index| index as u32 - 1).collect()
}

/// Takes the core's indices to R's, which count from one.
pub fn to_one(indices: &[u32]) -> Vec<i32> {
    indices.iter().map(|&index| index as i32 + 1).collect()
}

/// Takes the core's numbers of columns to R's, which count from one.
fn columns_to_one(columns: &[usize]) -> Vec<i32> {
    columns.iter().map(|&column| column as i32 + 1).collect()
}

/// Reads a matrix of doubles.
pub fn points(matrix: &Robj) -> Fallible<Points> {
    Points::restore(matrix)
}

/// Reads rows of an `NNarray`, the R package GpGp's matrix of neighbours. Each row has a target's number and then those
/// of its neighbours, with NA where there are fewer.
pub fn blocks(matrix: &Robj) -> Fallible<ConditioningSets> {
    let entries = integers(matrix).ok_or("not a matrix of integers")?;
    let count = matrix.nrows();
    let m = matrix.ncols() - 1;
    let mut neighbors = vec![NONE; count * m];
    for (strip, out) in neighbors.chunks_mut(STRIP_ROWS * m.max(1)).enumerate() {
        for (rank, column) in entries.chunks_exact(count).skip(1).enumerate() {
            for (block, &row) in out.chunks_exact_mut(m).zip(&column[STRIP_ROWS * strip..]) {
                block[rank] = if row > 0 { row as u32 - 1 } else { NONE };
            }
        }
    }
    Ok(ConditioningSets { m, targets: from_one(&entries[..count]), neighbors })
}

/// Reads the number of a kernel, if the `list` names one.
fn kernel(list: &List) -> Fallible<Option<Kernel>> {
    Ok(list.indices("kernel")?.first().map(|&index| Kernel::ALL[index]))
}

/// Reads the parameters of a stationary model.
pub fn parameters(list: &List) -> Fallible<Parameters> {
    Ok(Parameters {
        kernel: kernel(list)?.ok_or("kernel")?,
        columns: list.indices("columns")?,
        relevances: list.numbers("relevances")?,
        variance: list.number("variance")?,
        nugget: list.number("nugget")?,
    })
}

/// Reads each row's group, if the rows come in groups that are to be kept together.
pub fn groups(list: &List) -> Fallible<Option<Vec<u32>>> {
    Ok(integers(&list.element("groups")?).map(from_one))
}

/// Reads the terms of random effects. Each has the rows' levels as `codes`, and the `design` that a level's effects
/// multiply.
pub fn groupings(list: &List) -> Fallible<Vec<Grouping>> {
    let grouping = |term: Robj| {
        let term = List::try_from(term)?;
        Ok(Grouping {
            codes: integers(&term.element("codes")?).map(from_one).ok_or("codes")?,
            design: points(&term.element("design")?)?,
        })
    };
    list.element("groupings")?.as_list().iter().flat_map(List::values).map(grouping).collect()
}

/// Reads the *fields*, which are the processes in space or time of `gp()` terms. A field's `bar` numbers the grouping
/// whose levels each have a sample path of their own, if there is one.
pub fn fields(list: &List) -> Fallible<Vec<Field>> {
    let field = |term: Robj| {
        let term = List::try_from(term)?;
        Ok(Field {
            places: points(&term.element("places")?)?,
            directions: term.indices("directions")?,
            grouping: term.indices("bar")?.first().copied(),
        })
    };
    list.element("fields")?.as_list().iter().flat_map(List::values).map(field).collect()
}

/// Reads the stratum of each row's baseline hazard; empty if the list has none.
pub fn strata(list: &List) -> Fallible<Vec<u32>> {
    list.row_indices("strata")
}

/// Reads the responses with their family, weights and offsets. Censored times and ordered classes also have `spans`:
/// three numbers for each row, which are its entry and the two ends of the interval that holds its response. Only times
/// have a `stratum_count`, and ordered classes have their number of thresholds in `knots`.
pub fn outcomes(task: &List) -> Fallible<Outcomes> {
    let family = Family::ALL[task.count("family")? - 1];
    let functions = task.count("functions")?;
    let plain = Outcomes::new(
        family,
        functions,
        task.numbers("y")?,
        task.numbers("weights")?,
        task.numbers("offset")?,
    );
    let spans: Vec<Span> =
        task.numbers("spans")?.chunks_exact(3).map(|span| [span[0], span[1], span[2]]).collect();
    Ok(match task.optional("stratum_count")? {
        Some(count) => plain.with_times(&spans, &strata(task)?, count as usize),
        None => Outcomes { spans, knots: task.optional("knots")?.unwrap_or_default() as usize, ..plain },
    })
}

/// Lists the stratum and the time of each knot of a baseline hazard, and whether the hazard has a step there. Other
/// families give `NULL`.
pub fn knots(likelihood: &Likelihood) -> Robj {
    let list_of = |grid: &TimeGrid| {
        let strata =
            (0..grid.strata()).flat_map(|stratum| grid.knots_of(stratum).map(move |_| stratum as i32 + 1));
        list!(stratum = strata.collect::<Vec<i32>>(), time = &grid.times, is_step = grid.is_step.clone())
            .into()
    };
    likelihood.hazard.as_ref().map_or_else(|| ().into(), |hazard| list_of(&hazard.grid))
}

/// Reads the observations of a `task`. `rows` has their rows among the covariates, and `data` has the response and then
/// the design. If each observation is the mean of a *cell* of a larger table's rows, `cells` has two numbers for each,
/// which describe the scatter within it.
pub fn sample(task: &List) -> Fallible<Sample> {
    let cell = |pair: &[f64]| CellScatter { squares: pair[0], freedom: pair[1] };
    let sample = Sample {
        rows: integers(&task.element("rows")?).map(from_one).ok_or("rows")?,
        data: points(&task.element("data")?)?,
        noise: task.numbers("noise")?,
        groups: groups(task)?,
        groupings: groupings(task)?,
        fields: fields(task)?,
        has_clusters: !task.element("has_clusters")?.is_null(),
        outcomes: outcomes(task)?,
        ..Sample::default()
    };
    Ok(sample.of_cells(task.numbers("cells")?.chunks_exact(2).map(cell).collect()))
}

/// Reads the starting values that the user gave, and which of them are to stay fixed.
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

/// Reads whether the selection is the paper's algorithm or the package's default.
pub fn preset(settings: &List) -> Fallible<Preset> {
    Ok(if settings.element("preset")?.as_str() == Some("paper") { Preset::Paper } else { Preset::Default })
}

/// Reads the settings of a fit.
pub fn settings(list: &List) -> Fallible<Settings> {
    // A choice is `TRUE`, `FALSE`, or `NULL` to leave it to the fit.
    let choice = |name| Restored::restore(&list.element(name)?);
    Ok(Settings {
        conventions: preset(list)?.conventions(),
        calibrates: list.flag("calibrates")?,
        chooses_approximation: list.flag("chooses_approximation")?,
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
        adjusted: Option::restore(&list.element("adjusted")?)?.unwrap_or_default(),
        treatment: list.indices("treatment")?.first().copied(),
        kernel: kernel(list)?,
        m: list.optional("m")?.map(|m| m as usize),
        k: list.count("k")?,
        gamma: list.number("gamma")?,
        kappa: list.count("kappa")?,
        batch_size: list.optional("batch_size")?.map(|size| size as usize),
        max_iter: list.count("max_iter")?,
        min_improvement: list.optional("min_improvement")?,
        ordering: match list.element("ordering")?.as_str() {
            Some("maxmin") => Ordering::Maximin,
            Some("random") => Ordering::Random,
            _ => Ordering::Auto,
        },
        max_selected: list.count("max_selected")?,
        keep: list.indices("keep")?,
        start: list.element("start")?.as_list().filter(|list| !list.is_empty()).map(start).transpose()?,
        is_exact: list.flag("is_exact")?,
        frees_exact_nugget: false,
        proposed: list.indices("proposed")?,
        robust: list.flag("robust")?,
        budget: Option::restore(&list.element("budget")?)?.unwrap_or_default(),
        seed: list.number("seed")? as u64,
    })
}

/// Lists a log-likelihood with its derivatives and the profiled coefficients.
pub fn evaluation(evaluation: &Evaluation) -> Robj {
    list!(
        loglik = evaluation.loglik,
        gradient = &evaluation.gradient,
        information = evaluation.information.values(),
        beta = &evaluation.beta,
        beta_information = evaluation.beta_information.values()
    )
    .into()
}

/// Lists a stationary model's parameters, with a column, a relevance and a squared unit for each term.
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

/// Lists what the search for confounders found about one column of the linear mean.
fn verdict(verdict: &Verdict) -> Robj {
    list!(
        confounders = columns_to_one(&verdict.confounders),
        determiners = columns_to_one(&verdict.determiners),
        lacks_rows = verdict.lacks_rows
    )
    .into()
}

/// Lists the steps of a path of penalties, with the fit of its chosen step if that was `finished`.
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

/// Returns the matrix of the means and that of the variances, each with a column for each latent function.
pub fn beliefs(beliefs: &Beliefs) -> [Robj; 2] {
    let parts: [fn(Estimate) -> f64; 2] = [|belief| belief.value, |belief| belief.variance];
    parts.map(|part| {
        RMatrix::new_matrix(beliefs[0].len(), beliefs.len(), |row, function| part(beliefs[function][row]))
            .into()
    })
}

/// Lists a finished fit, from which `R/fit-object.R` builds the user's object. `functions` has the stationary model of
/// each latent function, and `stack` has the model that predicts, or is `NULL` if the stationary one does.
pub fn fit(fit: &Fit) -> Robj {
    let Fit { report, planned, refined, calibration, .. } = fit;
    let function = |(beta, covariance): (&Vec<f64>, &Vec<f64>)| {
        let stationary = model(&Model { beta: beta.clone(), ..report.model.clone() });
        list!(model = stationary, beta_covariance = covariance, information = report.information.values())
    };
    let (outliers, predicted): (Vec<u32>, Vec<f64>) =
        fit.outliers.iter().map(|outlier| (outlier.observation, outlier.predicted)).unzip();
    let (copies, originals): (Vec<u32>, Vec<u32>) = fit.copies.iter().copied().unzip();
    // The checks are the forecasts of left-out rows, from which R scores the fit.
    let checks = &refined.checks;
    let [mean, variance] = beliefs(&checks.forecast.beliefs);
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
        background_columns = columns_to_one(&refined.others),
        leading_columns = columns_to_one(&refined.leading),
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

/// Lists the coefficients, the random effects and the fields' parameters that a stack reports.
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

/// Lists a forecast. `unseen` is the part of each variance that is the prior of new groups, and `shared` is the part of
/// the noise that is variance between groups.
pub fn forecast(forecast: &Forecast) -> Robj {
    let [mean, variance] = beliefs(&forecast.beliefs);
    list!(
        mean = mean,
        variance = variance,
        noise = &forecast.noise,
        unseen = &forecast.unseen,
        shared = &forecast.shared
    )
    .into()
}

/// Lists the logarithms of the p-values, for single columns and for sets of columns, and the selected columns.
pub fn tests(tests: &Tests) -> Robj {
    list!(
        log_p = &tests.columns,
        sets = List::from_values(tests.sets.iter().map(|(columns, _)| columns_to_one(columns))),
        sets_log_p = tests.sets.iter().map(|&(_, log_p)| log_p).collect::<Vec<f64>>(),
        selected = columns_to_one(&tests.selected)
    )
    .into()
}

/// Reads the two matrices that [`beliefs`] writes.
pub fn as_beliefs(mean: &Robj, variance: &Robj) -> Fallible<Beliefs> {
    let (mean, variance) = (points(mean)?, points(variance)?);
    let belief = |row: usize, function: usize| Estimate {
        value: mean.row(row)[function],
        variance: variance.row(row)[function],
    };
    Ok((0..mean.dim()).map(|function| (0..mean.len()).map(|row| belief(row, function)).collect()).collect())
}
