//! Lays out the knots of a baseline hazard, and locates censored times among them. This runs once, before a survival
//! model is fitted; `response/hazards` then estimates the hazard of each piece.
//!
//! Each stratum has a run of knots that starts at its *origin*. Every later knot ends a *piece* of the time axis. If an
//! event was seen exactly at a knot, the piece's whole hazard is a *step* at that knot, as in Cox's model. Otherwise
//! the hazard is spread evenly over the piece, and serves the events that are only known to lie in an interval.
//!
//! Times are turned into *places*. A time's place is the index of the last knot that it has reached, plus the share of
//! the next piece's hazard that has passed. The knots of all the strata are numbered in one sequence, so a place also
//! tells its stratum.

use crate::support::stats::range;

/// A censored time as [entry, lower, upper], either in times or in places. The row came under observation at the entry,
/// and its event lies between the two ends. The ends are equal if the event's time is known, and the upper end is
/// infinite if the row is censored on the right.
pub type Span = [f64; 3];

/// Intervals with m ends in all get about this many times m^⅓ knots. More knots would make the hazard more flexible,
/// and noisier.
const KNOTS_BY_CUBE_ROOT: f64 = 1.6;

/// If some times are negative, the origin lies below the least of them by this share of their range.
const ORIGIN_MARGIN: f64 = 0.1;

/// A piece's number of events is set to zero below this, since sums that cancel leave a little rounding error.
const NEGLIGIBLE_EVENTS: f64 = 1e-9;

/// The knots of the baseline hazards of all the strata. The first four lists have an entry for each knot, which also
/// describes the piece that ends there.
#[derive(Debug, Default, PartialEq)]
pub struct TimeGrid {
    /// The knot's time.
    pub times: Vec<f64>,
    /// Whether the piece's hazard is a step at the knot.
    pub is_step: Vec<bool>,
    /// The number of events in the piece. An event in an interval is shared evenly among the interval's pieces.
    pub events: Vec<f64>,
    /// The number of rows at risk in the piece. A row that is at risk for a part of the piece counts by that part.
    pub at_risk: Vec<f64>,
    /// The index of each stratum's first knot, followed by the number of knots.
    pub origins: Vec<usize>,
}

/// The times between which an event is known to lie, where both are finite and they differ.
#[derive(Clone, Copy)]
struct EventInterval {
    lower: f64,
    upper: f64,
}

/// One end of an [`EventInterval`].
struct IntervalEnd {
    time: f64,
    /// The change in the number of open intervals: 1 at a lower end, and -1 at an upper end.
    change: i32,
}

impl TimeGrid {
    /// Builds the grid for the rows' `spans` of times, and returns it with the same spans as places. `strata` has each
    /// row's stratum, counted from zero, and may be empty if there is only one.
    pub fn new(spans: &[Span], strata: &[u32], stratum_count: usize) -> (Self, Vec<Span>) {
        let origin = origin_of(spans);
        // Nothing lies before the origin, so an event that had come by then is taken to have come at a known time.
        let settled =
            |[entry, lower, upper]: Span| [entry, if upper <= origin { upper } else { lower }, upper];
        let stratum = |row: usize| strata.get(row).map_or(0, |&stratum| stratum as usize);
        let mut by_stratum = vec![Vec::new(); stratum_count];
        spans.iter().enumerate().for_each(|(row, &span)| by_stratum[stratum(row)].push(settled(span)));

        let mut grid = Self { origins: vec![0], ..Self::default() };
        by_stratum.iter().for_each(|spans| grid.push_stratum(origin, spans));
        let places: Vec<Span> =
            (0..spans.len()).map(|row| grid.places(stratum(row), settled(spans[row]))).collect();
        grid.count_rows(&places);
        (grid, places)
    }

    /// Fills `events` and `at_risk`, given every row's span in `places`.
    fn count_rows(&mut self, places: &[Span]) {
        let endings = places.iter().filter_map(|&span| ending(span));
        self.events = self.overlaps(endings.map(|(from, to)| (from, to, (to - from).recip())));
        self.events.iter_mut().filter(|events| **events < NEGLIGIBLE_EVENTS).for_each(|events| *events = 0.0);

        // A row is at risk from its entry to the upper end of its event, or to the time at which it is censored.
        let stays = places.iter().map(|&[entry, lower, upper]| {
            let exit = if upper.is_finite() { upper } else { lower };
            (entry, exit, 1.0)
        });
        self.at_risk = self.overlaps(stays);
    }

    /// Appends the knots of one stratum, whose rows have these `spans` of times. The knots are the origin, every known
    /// time of an event, some ends of intervals, and the last finite time.
    fn push_stratum(&mut self, origin: f64, spans: &[Span]) {
        let known_times = spans.iter().filter(|[_, lower, upper]| lower == upper).map(|&[_, _, time]| time);
        let steps = distinct(known_times.collect());
        let intervals: Vec<EventInterval> = spans
            .iter()
            .filter(|[_, lower, upper]| lower < upper && upper.is_finite())
            .map(|&[_, lower, upper]| EventInterval { lower: lower.max(origin), upper })
            .collect();
        let last = finite_ends(spans).fold(origin, f64::max);
        let mut knots = [knots_of_intervals(&intervals), vec![last]].concat();
        knots.retain(|&time| time > origin);
        let mut knots = distinct([knots, steps.clone()].concat());

        // A piece that ends in a step has no hazard before that step. An interval that lies wholly in such a stretch
        // would be impossible, so its upper end becomes a knot too.
        let is_step = |time: f64| steps.binary_search_by(|step| step.total_cmp(&time)).is_ok();
        let lacks_hazard = |interval: &&EventInterval| {
            let next = knots[knots.partition_point(|&knot| knot <= interval.lower)];
            interval.upper < next && is_step(next)
        };
        let more: Vec<f64> = intervals.iter().filter(lacks_hazard).map(|interval| interval.upper).collect();
        knots = distinct([knots, more].concat());

        self.is_step.extend(std::iter::once(false).chain(knots.iter().map(|&time| is_step(time))));
        self.times.extend(std::iter::once(origin).chain(knots));
        self.origins.push(self.times.len());
    }

    /// Turns a span of times into a span of places among the knots of its `stratum`. An infinite upper end stays
    /// infinite.
    fn places(&self, stratum: usize, [entry, lower, upper]: Span) -> Span {
        let knots = self.knots_of(stratum);
        let place = |time: f64| {
            let reached = self.times[knots.clone()].partition_point(|&knot| knot <= time);
            let next = knots.start + reached;
            match reached {
                0 => knots.start as f64,
                // No hazard passes after the last knot, or on the way to a step.
                _ if next == knots.end || self.is_step[next] => (next - 1) as f64,
                _ => {
                    (next - 1) as f64
                        + (time - self.times[next - 1]) / (self.times[next] - self.times[next - 1])
                }
            }
        };
        if lower == upper {
            // A row is at risk at its own event however short its stay, so it enters no later than the knot before.
            return [place(entry).min(place(upper) - 1.0), place(upper), place(upper)];
        }
        [place(entry), place(lower), if upper.is_finite() { place(upper) } else { upper }]
    }

    /// The number of knots in all the strata.
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn is_empty(&self) -> bool {
        self.times.is_empty()
    }

    /// The number of strata.
    pub fn strata(&self) -> usize {
        self.origins.len().saturating_sub(1)
    }

    /// The indices of a stratum's knots, starting with its origin.
    pub fn knots_of(&self, stratum: usize) -> std::ops::Range<usize> {
        self.origins[stratum]..self.origins[stratum + 1]
    }

    /// The stratum among whose knots a `place` lies.
    pub(crate) fn stratum_at(&self, place: f64) -> usize {
        self.origins.partition_point(|&origin| origin as f64 <= place) - 1
    }

    /// For each knot, sums the `values` of the pieces from its stratum's origin up to that knot. This turns the pieces'
    /// hazards into a cumulative hazard.
    pub(crate) fn cumulated(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.len()];
        for knots in (0..self.strata()).map(|stratum| self.knots_of(stratum)) {
            knots.skip(1).for_each(|knot| sums[knot] = sums[knot - 1] + values[knot]);
        }
        sums
    }

    /// For each piece, sums the weights of the `ranges` that cover it, each times the share of the piece that it
    /// covers. This gives sums over risk sets. A range is (from, to, weight), with both ends as places in one stratum.
    pub(crate) fn overlaps(&self, ranges: impl Iterator<Item = (f64, f64, f64)>) -> Vec<f64> {
        // A range is all that lies before its end, less all that lies before its start. Each of those covers the whole
        // pieces up to some knot, and a part of the next piece. The weight of the whole pieces is first noted at that
        // knot alone.
        let (mut whole, mut parts) = (vec![0.0; self.len()], vec![0.0; self.len() + 1]);
        for (from, to, weight) in ranges.filter(|(from, to, _)| from < to) {
            for (place, weight) in [(to, weight), (from, -weight)] {
                whole[place as usize] += weight;
                parts[place as usize + 1] += weight * place.fract();
            }
        }
        // The weights are then passed to the earlier pieces. The sums run backwards in time, because the rows that last
        // longest have the least risks, which forward sums would lose in rounding.
        for knots in (0..self.strata()).map(|stratum| self.knots_of(stratum)) {
            knots.clone().skip(1).rev().for_each(|knot| whole[knot - 1] += whole[knot]);
            whole[knots.start] = 0.0;
        }
        whole.iter().zip(parts).map(|(whole, part)| whole + part).collect()
    }
}

/// The range of places (from, to) in which a row's event happened, given its span of places. An event at a known time
/// takes the one piece that ends there. The result is `None` for a row that is censored on the right.
pub(crate) fn ending([_, lower, upper]: Span) -> Option<(f64, f64)> {
    upper.is_finite().then_some((if lower == upper { upper - 1.0 } else { lower }, upper))
}

/// The lower and upper ends of all the `spans`, without the infinite ones.
fn finite_ends(spans: &[Span]) -> impl Iterator<Item = f64> + '_ {
    spans.iter().flat_map(|span| &span[1..]).copied().filter(|time| time.is_finite())
}

/// The time at which every stratum's hazard starts. It is zero, unless some times are negative. Such readings have no
/// natural origin, and get one a little below the least.
fn origin_of(spans: &[Span]) -> f64 {
    let (first, last) = range(finite_ends(spans));
    if first >= 0.0 {
        return 0.0;
    }
    // The floor keeps the origin below the times even if they are all equal.
    let width = (last - first).max(-1e-6 * first);
    first - ORIGIN_MARGIN * width
}

/// Sorts the times, and drops those that repeat.
fn distinct(mut times: Vec<f64>) -> Vec<f64> {
    // Adding zero turns -0 into +0, which `total_cmp` would otherwise tell apart.
    times.iter_mut().for_each(|time| *time += 0.0);
    times.sort_unstable_by(f64::total_cmp);
    times.dedup();
    times
}

/// Chooses knots among the ends of the `intervals`, and returns them unsorted and perhaps repeated.
///
/// A knot at every end would give a hazard that is mostly noise, so the knots are evenly spaced quantiles of the ends.
/// Two kinds are added, to let the hazard follow heaps and plateaus: a time that many ends share, and both ends of a
/// long stretch that no interval covers.
fn knots_of_intervals(intervals: &[EventInterval]) -> Vec<f64> {
    let both_ends = |&EventInterval { lower, upper }: &EventInterval| {
        [IntervalEnd { time: lower, change: 1 }, IntervalEnd { time: upper, change: -1 }]
    };
    let mut ends: Vec<IntervalEnd> = intervals.iter().flat_map(both_ends).collect();
    ends.sort_unstable_by(|a, b| a.time.total_cmp(&b.time));
    let ties: Vec<&[IntervalEnd]> = ends.chunk_by(|a, b| a.time == b.time).collect();
    let (Some(first), Some(last)) = (ties.first(), ties.last()) else { return Vec::new() };

    let piece_count = KNOTS_BY_CUBE_ROOT * (ends.len() as f64).cbrt();
    let ends_per_piece = (ends.len() - first.len()) as f64 / piece_count;
    let ends_of_heap = 0.5 * (ends.len() as f64).sqrt();
    let long_stretch = (last[0].time - first[0].time) / piece_count;

    let mut knots = vec![first[0].time, last[0].time];
    let mut ends_since_knot = 0.0;
    let mut open_intervals = first.len() as i32;
    for pair in ties.windows(2) {
        let (previous_time, time) = (pair[0][0].time, pair[1][0].time);
        let tied_ends = pair[1].len() as f64;
        if open_intervals == 0 && time - previous_time > long_stretch {
            knots.extend([previous_time, time]);
        }
        open_intervals += pair[1].iter().map(|end| end.change).sum::<i32>();
        ends_since_knot += tied_ends;
        if ends_since_knot >= ends_per_piece || tied_ends >= ends_of_heap {
            knots.push(time);
            ends_since_knot = 0.0;
        }
    }
    knots
}
