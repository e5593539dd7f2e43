//! The knots of a baseline hazard, and the places of censored times among them.
//!
//! Each stratum has a run of knots that starts at its *origin*. Every later knot ends a *piece* of the time axis. The
//! hazard of a piece is a *step* at its end if an event was seen at that very time, as in Cox's model. Otherwise it is
//! spread evenly over the piece, and serves the events that are only known to lie in an interval.
//!
//! A *place* is the number of the last knot that a time has reached, plus the share of the next piece's hazard.

use crate::support::stats::range;

/// A row's entry, and the lower and the upper end of its time. The ends are equal for an event whose time is known.
pub type Span = [f64; 3];

/// Among m ends of intervals, there are this many times m^⅓ knots.
const KNOTS_BY_CUBE_ROOT: f64 = 1.6;

#[derive(Debug, Default, PartialEq)]
pub struct TimeGrid {
    /// These four are for each knot, and for the piece that it ends.
    pub times: Vec<f64>,
    pub is_step: Vec<bool>,
    /// The rows that ended in the piece, where each interval is shared evenly among its pieces; and those at risk in it.
    pub events: Vec<f64>,
    pub at_risk: Vec<f64>,
    /// The first knot of each stratum, and then the number of knots.
    pub origins: Vec<usize>,
}

impl TimeGrid {
    /// The grid of some `spans` in so many strata, and their places on it. `strata` may be empty if there is one.
    pub fn new(spans: &[Span], strata: &[u32], count: usize) -> (Self, Vec<Span>) {
        let (first, last) =
            range(spans.iter().flat_map(|span| &span[1..]).copied().filter(|t| t.is_finite()));
        // Readings that can be negative have no natural origin, and get one a little below the least.
        let origin = if first >= 0.0 { 0.0 } else { first - 0.1 * (last - first).max(-1e-6 * first) };
        // Nothing lies before the origin, so a time that had come by then came just then.
        let read = |[entry, lower, upper]: Span| [entry, if upper <= origin { upper } else { lower }, upper];
        let stratum = |row: usize| strata.get(row).map_or(0, |&own| own as usize);
        let mut members = vec![Vec::new(); count];
        spans.iter().enumerate().for_each(|(row, &span)| members[stratum(row)].push(read(span)));

        let mut grid = Self { origins: vec![0], ..Self::default() };
        members.iter().for_each(|own| grid.push_stratum(origin, own));
        let places: Vec<Span> =
            (0..spans.len()).map(|row| grid.places(stratum(row), read(spans[row]))).collect();
        let endings = places.iter().filter_map(|&span| ending(span));
        grid.events = grid.overlaps(endings.map(|(from, to)| (from, to, (to - from).recip())));
        grid.at_risk = grid
            .overlaps(places.iter().map(|&span| (span[0], ending(span).map_or(span[1], |own| own.1), 1.0)));
        // Sums that cancel leave a little rounding in the pieces that hold no event.
        grid.events.iter_mut().filter(|events| **events < 1e-9).for_each(|events| *events = 0.0);
        (grid, places)
    }

    fn push_stratum(&mut self, origin: f64, spans: &[Span]) {
        let steps = distinct(spans.iter().filter(|span| span[1] == span[2]).map(|span| span[2]).collect());
        let is_interval = |span: &&Span| span[1] < span[2] && span[2].is_finite();
        let intervals: Vec<(f64, f64)> =
            spans.iter().filter(is_interval).map(|span| (span[1].max(origin), span[2])).collect();
        let last = spans
            .iter()
            .flat_map(|span| &span[1..])
            .copied()
            .filter(|t| t.is_finite())
            .fold(origin, f64::max);
        let mut knots = [knots_of_intervals(&intervals), vec![last]].concat();
        knots.retain(|&time| time > origin);
        let mut knots = distinct([knots, steps.clone()].concat());

        // An interval that lies in the empty time before a step needs a piece of its own.
        let is_step = |time: f64| steps.binary_search_by(|own| own.total_cmp(&time)).is_ok();
        let lacks_hazard = |&&(lower, upper): &&(f64, f64)| {
            let next = knots[knots.partition_point(|&knot| knot <= lower)];
            upper < next && is_step(next)
        };
        let more: Vec<f64> = intervals.iter().filter(lacks_hazard).map(|own| own.1).collect();
        knots = distinct([knots, more].concat());

        self.is_step.extend(std::iter::once(false).chain(knots.iter().map(|&time| is_step(time))));
        self.times.extend(std::iter::once(origin).chain(knots));
        self.origins.push(self.times.len());
    }

    fn places(&self, stratum: usize, [entry, lower, upper]: Span) -> Span {
        let knots = self.knots_of(stratum);
        let place = |time: f64| {
            let reached = self.times[knots.clone()].partition_point(|&knot| knot <= time);
            let next = knots.start + reached;
            match reached {
                0 => knots.start as f64,
                _ if next == knots.end || self.is_step[next] => (next - 1) as f64,
                _ => {
                    (next - 1) as f64
                        + (time - self.times[next - 1]) / (self.times[next] - self.times[next - 1])
                }
            }
        };
        if lower == upper {
            // A row is at risk at its own event, however short its stay.
            return [place(entry).min(place(upper) - 1.0), place(upper), place(upper)];
        }
        [place(entry), place(lower), if upper.is_finite() { place(upper) } else { upper }]
    }

    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn is_empty(&self) -> bool {
        self.times.is_empty()
    }

    pub fn strata(&self) -> usize {
        self.origins.len().saturating_sub(1)
    }

    pub fn knots_of(&self, stratum: usize) -> std::ops::Range<usize> {
        self.origins[stratum]..self.origins[stratum + 1]
    }

    pub(crate) fn stratum_at(&self, place: f64) -> usize {
        self.origins.partition_point(|&origin| origin as f64 <= place) - 1
    }

    /// For each knot, the sum of the pieces' `values` since its stratum's origin.
    pub(crate) fn cumulated(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.len()];
        for knots in (0..self.strata()).map(|stratum| self.knots_of(stratum)) {
            knots.skip(1).for_each(|knot| sums[knot] = sums[knot - 1] + values[knot]);
        }
        sums
    }

    /// For each piece, the sum over some `ranges` of places of each one's weight, times the share of the piece in it.
    pub(crate) fn overlaps(&self, ranges: impl Iterator<Item = (f64, f64, f64)>) -> Vec<f64> {
        let (mut whole, mut parts) = (vec![0.0; self.len()], vec![0.0; self.len() + 1]);
        for (from, to, weight) in ranges.filter(|range| range.0 < range.1) {
            for (place, weight) in [(to, weight), (from, -weight)] {
                whole[place as usize] += weight;
                parts[place as usize + 1] += weight * place.fract();
            }
        }
        // The sums run backwards, since the rows that last longest have the least risks, which would be lost in rounding.
        for knots in (0..self.strata()).map(|stratum| self.knots_of(stratum)) {
            knots.clone().skip(1).rev().for_each(|knot| whole[knot - 1] += whole[knot]);
            whole[knots.start] = 0.0;
        }
        whole.iter().zip(parts).map(|(whole, part)| whole + part).collect()
    }
}

/// The range of places in which a row ended, from its places; `None` if it is censored on the right.
pub(crate) fn ending([_, lower, upper]: Span) -> Option<(f64, f64)> {
    upper.is_finite().then_some((if lower == upper { upper - 1.0 } else { lower }, upper))
}

fn distinct(mut times: Vec<f64>) -> Vec<f64> {
    // Adding zero makes a negative zero the plain one.
    times.iter_mut().for_each(|time| *time += 0.0);
    times.sort_unstable_by(f64::total_cmp);
    times.dedup();
    times
}

/// Quantiles of the `intervals`' ends. A knot at every end would give a hazard that is mostly noise. The ends that many
/// share are knots too, as are those of a long stretch that no interval covers, so heaps and plateaus are followed.
fn knots_of_intervals(intervals: &[(f64, f64)]) -> Vec<f64> {
    let mut ends: Vec<(f64, i32)> = intervals.iter().flat_map(|own| [(own.0, 1), (own.1, -1)]).collect();
    ends.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let runs: Vec<&[(f64, i32)]> = ends.chunk_by(|a, b| a.0 == b.0).collect();
    let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Vec::new() };
    let count = KNOTS_BY_CUBE_ROOT * (ends.len() as f64).cbrt();
    let (spacing, heap) = ((ends.len() - first.len()) as f64 / count, 0.5 * (ends.len() as f64).sqrt());
    let long = (last[0].0 - first[0].0) / count;

    let (mut knots, mut since, mut open) = (vec![first[0].0, last[0].0], 0.0, first.len() as i32);
    for pair in runs.windows(2) {
        let (before, time, rows) = (pair[0][0].0, pair[1][0].0, pair[1].len() as f64);
        if open == 0 && time - before > long {
            knots.extend([before, time]);
        }
        open += pair[1].iter().map(|end| end.1).sum::<i32>();
        since += rows;
        if since >= spacing || rows >= heap {
            knots.push(time);
            since = 0.0;
        }
    }
    knots
}
