//! Searches for a forest of boosted trees that improves a stack, the weighted average of processes that predicts.
//!
//! The rows are cut into folds, and each fold has trees that never saw it. So every row has a left-out prediction from
//! the trees, which can be joined with the stack's own. The forest is judged by the t statistic of what it then gains.
//!
//! A short trial of boosting comes first, on the chosen columns and perhaps on all, so that a smooth problem pays for
//! little else. Only the better trial is boosted to the end, and only if it is promising.

use crate::data::{pick, with_gaps};
use crate::model::budget::{KEPT_VALUES, POOLED_ROWS};
use crate::refine::ensemble::stacking::{Losses, Stacking};
use crate::refine::learning::layout::Layout;
use crate::refine::members::columns::open_columns;
use crate::refine::members::trial::FitContext;
use crate::refine::result::tree_members::Folded;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;
use crate::trees::{Boosting, Forest, Knots, Targets};

/// The number of cross-validation folds.
const FOLDS: usize = 5;

/// Boosting goes on after the trial if the t statistic of its gain exceeds this. The trial on all the columns must beat
/// that on the chosen ones by as much.
const PROMISING: f64 = 0.3;

/// The part of their share that trees earn rises from zero at this t statistic to one at this value plus one. So a row
/// more or less changes little.
const ADVANTAGE: f64 = 0.75;

/// Trees that earn less than this part of their share are not worth the rough curve that they give.
const LEAST_EARNED: f64 = 0.1;

/// Trees read the unchosen columns only if there are at most this many. They must read all or none, since a pick among
/// more would have seen the held-out rows.
const MOST_OTHERS: usize = 256;

/// Up to this many unchosen columns are always tried. More are tried only if the trees on the chosen ones are promising
/// or forced, or if the stack already reads unchosen columns.
const FEW_OTHERS: usize = 32;

/// A way in which trees can join a stack. In each method, `links` has the trees' prediction for each left-out row, from
/// the trees that never saw that row, with a column for each latent function.
pub(super) trait Role {
    /// How much the trees count.
    type Shares;

    /// What the trees are fitted to.
    fn targets(&self) -> &Targets;

    /// The constant from which each latent function's boosting starts.
    fn levels(&self) -> &[f64];

    /// The shares under which the left-out rows are predicted best.
    fn best_shares(&self, links: &Points) -> Result<Self::Shares>;

    /// The left-out losses of the stack together with the trees.
    fn losses(&self, links: &Points, shares: &Self::Shares) -> Result<Losses>;
}

/// The search for one forest in one role.
pub(super) struct ForestSearch<'a, R> {
    pub context: FitContext<'a>,
    /// The left-out rows. Its only fit is the stack so far.
    pub stacking: &'a Stacking<'a>,
    pub role: &'a R,
    /// The unchosen columns that the stack reads so far.
    pub others: &'a [usize],
    /// Whether the caller has forced trees, which then get their best shares however little they gain.
    pub is_wanted: bool,
}

/// A forest that gets a share.
pub(super) struct Found<S> {
    pub grown: Folded,
    /// Its prediction for each left-out row.
    pub links: Points,
    /// Its best shares.
    pub shares: S,
    /// The part of those shares that it has earned, up to one.
    pub earned: f64,
    /// The unchosen columns that the stack reads once it has this forest.
    pub others: Vec<usize>,
    /// The share of the loss that the forest removes by reading unchosen columns.
    pub background_gain: f64,
}

/// A forest that is being grown on a `table`, with its left-out results so far.
struct ForestCandidate<'a, S> {
    boosting: Boosting<'a>,
    table: &'a Points,
    forest: Forest,
    links: Points,
    shares: S,
    losses: Losses,
    t_statistic: f64,
}

impl<R: Role> ForestSearch<'_, R> {
    /// `None` if no forest earns a share.
    pub fn run(&self) -> Result<Option<Found<R::Shares>>> {
        let FitContext { problem, pool, layout, .. } = self.context;
        let goes_on =
            |candidate: &ForestCandidate<R::Shares>| self.is_wanted || candidate.t_statistic > PROMISING;
        let narrow = Layout { chosen: layout.chosen.clone(), others: Vec::new() };
        let narrow_table = with_gaps(narrow.table(problem, &pool.sample.rows), &layout.fills(problem));
        let mut best =
            (!narrow.chosen.is_empty()).then(|| self.try_columns(&narrow, &narrow_table)).transpose()?;

        let is_promising = self.is_wanted || best.as_ref().is_some_and(goes_on) || !self.others.is_empty();
        let wide = Layout {
            others: self.all_others(if is_promising { MOST_OTHERS } else { FEW_OTHERS })?,
            ..narrow
        };
        let wide_table =
            narrow_table.clone().beside(&problem.covariates.filled_table(&wide.others, &pool.sample.rows));
        if !wide.others.is_empty() {
            let candidate = self.try_columns(&wide, &wide_table)?;
            let t_over = |rival: &ForestCandidate<R::Shares>| {
                self.stacking.t_of_gain(&rival.losses, &candidate.losses, 0)
            };
            if best.as_ref().is_none_or(|rival| t_over(rival) > PROMISING) {
                best = Some(candidate);
            }
        }

        let Some(ForestCandidate { mut boosting, table, .. }) = best.filter(goes_on) else { return Ok(None) };
        boosting.finish(problem.runtime)?;
        let ForestCandidate { forest, links, shares, losses, t_statistic, .. } =
            self.judged(boosting, table)?;
        let earned = if self.is_wanted { 1.0 } else { (t_statistic - ADVANTAGE).min(1.0) };
        if earned < LEAST_EARNED || earned.is_nan() {
            return Ok(None);
        }
        let reads_others = table.dim() > narrow_table.dim();
        let (others, background_gain) = if reads_others {
            let without = self.role.losses(&self.left_out(&forest, &narrow_table)?, &shares)?;
            (wide.others, earned * self.stacking.share_removed(&without, &losses).max(0.0))
        } else {
            (self.others.to_vec(), 0.0)
        };
        let grown = Folded { forest, folds: self.role.targets().folds.clone() };
        Ok(Some(Found { grown, links, shares, earned, others, background_gain }))
    }

    /// All the usable unchosen columns, starting with those that the stack already reads. There are none if they are
    /// more than `most` or than memory allows, or if the settings forbid them.
    fn all_others(&self, most: usize) -> Result<Vec<usize>> {
        let FitContext { problem, pool, layout, .. } = self.context;
        let count = problem.covariates.width() - layout.chosen.len();
        let is_allowed = problem.settings.refinements.background != Some(false);
        if !is_allowed || count > most.min(KEPT_VALUES / problem.sample.len()) {
            return Ok(Vec::new());
        }
        let open = open_columns(problem, &pool.sample, &layout.chosen)?;
        Ok(self
            .others
            .iter()
            .copied()
            .chain(open.into_iter().filter(|own| !self.others.contains(own)))
            .collect())
    }

    /// Runs the short trial on the columns of a `layout`. Trees see the chosen columns' missing values for themselves,
    /// so they skip the `table`'s indicators of those.
    fn try_columns<'b>(
        &'b self,
        layout: &Layout,
        table: &'b Points,
    ) -> Result<ForestCandidate<'b, R::Shares>> {
        let problem = self.context.problem;
        let levels = layout.levels(problem);
        let columns: Vec<usize> =
            (0..layout.chosen.len()).chain(table.dim() - layout.others.len()..table.dim()).collect();
        let knots_of = |column: usize| Knots::new(table, column, levels[column].is_some());
        let knots = problem.runtime.map_chunks(columns.len(), 1, |at| knots_of(columns[at.start]))?;
        let mut boosting =
            Boosting::new(self.role.targets(), table, knots, self.role.levels(), problem.settings.seed);
        boosting.try_out(problem.runtime)?;
        self.judged(boosting, table)
    }

    /// Finds the best shares for the trees grown so far, and the t statistic of their gain over the stack.
    fn judged<'b>(
        &self,
        boosting: Boosting<'b>,
        table: &'b Points,
    ) -> Result<ForestCandidate<'b, R::Shares>> {
        let forest = boosting.forest();
        let links = self.left_out(&forest, table)?;
        let shares = self.role.best_shares(&links)?;
        let losses = self.role.losses(&links, &shares)?;
        let t_statistic = self.stacking.t_of_gain(&self.stacking.losses_of(0)?, &losses, 0);
        Ok(ForestCandidate { boosting, table, forest, links, shares, losses, t_statistic })
    }

    /// The `forest`'s left-out predictions, at the rows for which the stack has a left-out forecast.
    fn left_out(&self, forest: &Forest, table: &Points) -> Result<Points> {
        let checked = all_rows(self.stacking.fits[0].forecast.noise.len());
        let folds: Vec<Option<u32>> =
            pick(&self.role.targets().folds, &checked).into_iter().map(Some).collect();
        forest.predict(self.stacking.runtime, &table.select(&checked), &folds)
    }
}

/// The fold of each record (distinct row) that was fitted; `None` if there cannot be two folds, or the records are too
/// many.
pub(super) fn folds(context: FitContext) -> Option<Vec<u32>> {
    let units = units_kept_whole(context);
    let mut sizes = vec![0_usize; units.iter().max().map_or(0, |&last| last as usize + 1)];
    units.iter().for_each(|&unit| sizes[unit as usize] += 1);
    // The records are in random order, and each new unit goes to the fold that has the fewest records so far.
    let mut fold_of_unit = vec![None; sizes.len()];
    let mut filled = [0; FOLDS];
    let fold = |&unit: &u32| {
        *fold_of_unit[unit as usize].get_or_insert_with(|| {
            let emptiest = (0..FOLDS).min_by_key(|&fold| filled[fold]).unwrap_or(0);
            filled[emptiest] += sizes[unit as usize];
            emptiest as u32
        })
    };
    let folds: Vec<u32> = units.iter().map(fold).collect();
    let has_two_folds = folds.contains(&1);
    (has_two_folds && folds.len() <= POOLED_ROWS).then_some(folds)
}

/// For each record, the unit that no fold may split: its group, or else its level of the coarsest random effect.
///
/// Without either, the records at one point of the covariates form a unit if records stand for several independent
/// rows. Each such record holds all the rows with one response at that point, and if left out alone would be predicted
/// from only the other responses there.
fn units_kept_whole(FitContext { problem, pool, .. }: FitContext) -> Vec<u32> {
    let sample = &pool.sample;
    let coarsest = sample.groupings.iter().min_by_key(|own| own.levels()).map(|own| own.codes.clone());
    let points = (!pool.evidence.counts.is_empty() && !problem.repeats.points.is_empty())
        .then(|| pick(&problem.repeats.points, &pool.records.observations[..pool.len()]));
    sample.groups.clone().or(coarsest).or(points).unwrap_or_else(|| pool.rows())
}
