//! The search for a forest that improves a stack. A short trial comes first, on the chosen columns and on all, so that a
//! smooth problem pays for little else.

use crate::data::{pick, with_gaps};
use crate::model::budget::{KEPT_VALUES, POOLED_ROWS};
use crate::refine::ensemble::stacking::{Losses, Stacking};
use crate::refine::learning::pool::Layout;
use crate::refine::members::columns::open_columns;
use crate::refine::members::trial::FitContext;
use crate::refine::result::tree_members::Folded;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;
use crate::trees::{Boosting, Forest, Knots, Targets};

const FOLDS: usize = 5;

/// Boosting goes on after the trial if the t statistic of its gain has reached this.
const PROMISING: f64 = 0.3;

/// Trees begin to earn their share at this t statistic, and have it in full at one more. So a row more or less changes
/// little.
const ADVANTAGE: f64 = 0.75;

/// Less of that share is not worth a rough curve.
const LEAST_EARNED: f64 = 0.1;

/// Trees read unchosen columns only if they can read them all, since a pick among more would have seen the held-out
/// rows. Few columns are always tried, and more only if the trees on the chosen ones are promising, or the
/// processes have a background.
const MOST_OTHERS: usize = 256;
const FEW_OTHERS: usize = 32;

/// A way in which trees can join a stack. Their `links` are those at the left-out rows, each from the trees of its fold.
pub(super) trait Role {
    type Shares;

    fn targets(&self) -> &Targets;

    /// Where each latent function starts.
    fn levels(&self) -> &[f64];

    fn best_shares(&self, links: &Points) -> Result<Self::Shares>;

    /// Those of the stack with the trees.
    fn losses(&self, links: &Points, shares: &Self::Shares) -> Result<Losses>;
}

pub(super) struct ForestSearch<'a, R> {
    pub context: FitContext<'a>,
    /// Its one fit is the stack so far.
    pub stacking: &'a Stacking<'a>,
    pub role: &'a R,
    /// The unchosen columns that the stack reads so far.
    pub others: &'a [usize],
    /// Whether the trees get their best shares however little they gain.
    pub is_wanted: bool,
}

/// A forest that gets a share.
pub(super) struct Found<S> {
    pub grown: Folded,
    pub links: Points,
    /// Its best shares, and the part of those that it has earned.
    pub shares: S,
    pub earned: f64,
    /// The unchosen columns that the stack reads with it, and the share of the loss that it removes by them.
    pub others: Vec<usize>,
    pub background_gain: f64,
}

/// A forest that is being tried on a `table`.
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
    pub fn run(&self) -> Result<Option<Found<R::Shares>>> {
        let FitContext { problem, pool, layout, .. } = self.context;
        let goes_on = |entry: &ForestCandidate<R::Shares>| self.is_wanted || entry.t_statistic > PROMISING;
        let narrow = Layout { chosen: layout.chosen.clone(), others: Vec::new() };
        let narrow_table = with_gaps(narrow.table(problem, &pool.sample.rows), &layout.fills(problem));
        let mut best = (!narrow.chosen.is_empty()).then(|| self.enter(&narrow, &narrow_table)).transpose()?;

        let is_promising = self.is_wanted || best.as_ref().is_some_and(goes_on) || !self.others.is_empty();
        let wide = Layout {
            others: self.all_others(if is_promising { MOST_OTHERS } else { FEW_OTHERS })?,
            ..narrow
        };
        let wide_table =
            narrow_table.clone().beside(&problem.covariates.filled_table(&wide.others, &pool.sample.rows));
        if !wide.others.is_empty() {
            let entry = self.enter(&wide, &wide_table)?;
            if best
                .as_ref()
                .is_none_or(|best| self.stacking.t_of_gain(&best.losses, &entry.losses, 0) > PROMISING)
            {
                best = Some(entry);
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

    /// The unchosen columns, with those that the stack reads first; none if they are more than `most`.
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

    /// The trial of the columns of a `layout`. Trees see the chosen columns' gaps for themselves, and skip the table's
    /// indicators of those.
    fn enter<'b>(&'b self, layout: &Layout, table: &'b Points) -> Result<ForestCandidate<'b, R::Shares>> {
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

    /// At the rows for which the stack has left-out forecasts.
    fn left_out(&self, forest: &Forest, table: &Points) -> Result<Points> {
        let checked = all_rows(self.stacking.fits[0].forecast.noise.len());
        let folds: Vec<Option<u32>> =
            pick(&self.role.targets().folds, &checked).into_iter().map(Some).collect();
        forest.predict(self.stacking.runtime, &table.select(&checked), &folds)
    }
}

/// Each pooled record's fold; `None` if there cannot be two, or the records are too many. A fold has whole groups. It
/// also has whole points where records count rows, since one class would otherwise be predicted from the others alone.
pub(super) fn folds(FitContext { problem, pool, .. }: FitContext) -> Option<Vec<u32>> {
    let sample = &pool.sample;
    let coarsest = sample.groupings.iter().min_by_key(|own| own.levels()).map(|own| own.codes.clone());
    let points = (!pool.evidence.counts.is_empty() && !problem.repeats.points.is_empty())
        .then(|| pick(&problem.repeats.points, &pool.records.observations[..pool.len()]));
    let units = sample.groups.clone().or(coarsest).or(points).unwrap_or_else(|| pool.rows());
    let mut sizes = vec![0_usize; units.iter().max().map_or(0, |&last| last as usize + 1)];
    units.iter().for_each(|&unit| sizes[unit as usize] += 1);
    // The records are in random order, and each new unit goes to the fold that has the fewest.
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
    (folds.contains(&1) && folds.len() <= POOLED_ROWS).then_some(folds)
}
