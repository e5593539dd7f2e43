//! Writes the core's fitted models as plain R lists, and reads them back.
//!
//! A fit holds no pointer, so that it can be saved and sent to other processes. A struct becomes a named list with an
//! element for each field. The names, their meaning and the layouts in this file are therefore the saved format, and a
//! change needs a migration in `R/saved-legacy.R`. Numbers of rows and columns count from zero here, as in the core.

use extendr_api::prelude::*;
use vgpr_core::{
    Adjustment, BinSet, Blocking, BoundedScore, Budget, CentredMean, ErrorShape, Estimate, Factor, Family,
    Feature, FeatureSum, Folded, Forest, Heap, Kernel, Knots, Likelihood, Member, Name, Node, Number, Points,
    Process, ProcessParameters, Ranks, Reading, References, Refinements, ResponseWarp, Sandwich, Scaling,
    Score, Shares, Solution, Stack, Trees, Unordered, Warp, Weight, Widening,
};

use crate::fallible::Fallible;
use crate::named_elements::NamedElements;
use crate::r_api::{doubles, integers};

/// A value that can be written as a plain R object.
pub trait Stored {
    fn store(&self) -> Robj;
}

/// A value that can be read back from the R object that it was stored as.
pub trait Restored: Sized {
    fn restore(value: &Robj) -> Fallible<Self>;
}

/// Implements both [`Stored`] and [`Restored`], in one of three forms:
///
/// - `stored!([Type])` keeps a `Vec<Type>` as an unnamed list.
/// - `stored!(Type, |own| ..., |value| ...)` takes the code that stores `own`, and the code that restores from `value`.
/// - `stored!(Type { a, b })` keeps a struct as a list with the elements `a` and `b`.
macro_rules! stored {
    ([$type:ty]) => {
        stored!(Vec<$type>, |own| List::from_values(own.iter().map(Stored::store)), |value| {
            List::try_from(value)?.values().map(|entry| Restored::restore(&entry)).collect()
        });
    };
    ($type:ty, |$own:ident| $store:expr, |$value:ident| $restore:expr) => {
        impl Stored for $type {
            fn store(&self) -> Robj {
                let $own = self;
                $store.into()
            }
        }

        impl Restored for $type {
            fn restore($value: &Robj) -> Fallible<Self> {
                $restore
            }
        }
    };
    ($type:ty { $($field:ident),* }) => {
        stored!($type, |own| list!($($field = own.$field.store()),*), |value| {
            let list = List::try_from(value)?;
            Ok(Self { $($field: Restored::restore(&list.element(stringify!($field))?)?),* })
        });
    };
}

/// `None` is stored as `NULL`. A missing element reads as `NULL` too, so a list that lacks an optional field is still
/// read.
impl<T: Stored> Stored for Option<T> {
    fn store(&self) -> Robj {
        self.as_ref().map_or_else(|| ().into(), Stored::store)
    }
}

impl<T: Restored> Restored for Option<T> {
    fn restore(value: &Robj) -> Fallible<Self> {
        (!value.is_null()).then(|| T::restore(value)).transpose()
    }
}

// Numbers, vectors and matrices.
stored!(Vec<f64>, |own| own.as_slice(), |value| Ok(doubles(value).ok_or("not numbers")?.to_vec()));
stored!(f64, |own| *own, |value| Vec::<f64>::restore(value)?.first().copied().ok_or("not a number".into()));
stored!(usize, |own| *own as f64, |value| Ok(f64::restore(value)? as usize));
stored!(Vec<u32>, |own| own.iter().map(|&at| at as i32).collect::<Vec<i32>>(), |value| Ok(integers(value)
    .ok_or("not integers")?
    .iter()
    .map(|&at| at as u32)
    .collect()));
stored!(
    Points,
    |own| RMatrix::new_matrix(own.len(), own.dim(), |row, column| own.row(row)[column]),
    |value| {
        Ok(Self::from_column_major(
            doubles(value).ok_or("not a matrix of doubles")?,
            value.nrows(),
            value.ncols(),
        ))
    }
);
stored!(bool, |own| *own, |value| Ok(value.try_into()?));
// A kernel or a family is stored as its place in `ALL`, so the order of those lists is part of the format.
stored!(Kernel, |own| (*own as usize).store(), |value| Ok(Kernel::ALL[usize::restore(value)?]));
stored!(Family, |own| (*own as usize).store(), |value| Ok(Family::ALL[usize::restore(value)?]));

// The members of a stack, which are its fitted processes, and their parts.
stored!(Ranks { knots, shares });
stored!(Warp { ranks, median, spread, origin, width, norms, weights });
stored!(Refinements<bool> { warp, additive, background, varying_noise, rotation, warp_response });

stored!(Number { column, warp, knots });
stored!([Number]);
stored!(Factor { column, levels });
stored!([Factor]);
stored!(Reading { numbers, factors, background });
stored!(ResponseWarp { origin, unit, shift, power, centre, scale });
stored!(Process { reading, parameters, kernel, warp });
stored!(Solution { weights, narrowing });
stored!([Solution]);
stored!([Vec<f64>]);
stored!([Vec<Estimate>]);
stored!(Scaling { spread, mean, shared });
stored!(Weight { mean, variance });
stored!(Member { process, weight, weight_alone, data, beta, solutions, neighbors, scaling });
stored!([Member]);

// The response's distribution. A likelihood's `hazard` is not stored here: R keeps the baseline and its knots in the
// fit itself.
stored!(
    Likelihood,
    |own| list!(family = own.family.store(), parameters = own.parameters.store(), excess = own.excess),
    |value| {
        let list = List::try_from(value)?;
        let family = Family::restore(&list.element("family")?)?;
        let excess = list.optional("excess")?.unwrap_or_default();
        Ok(Self { family, parameters: list.numbers("parameters")?, excess, hazard: None })
    }
);
stored!(Heap { means, chances });
stored!([Heap]);
stored!(ErrorShape { support, softness, share_of_noise, largest_error, levels, heaps, quantiles });

// The sizes of the posteriors, and the correction of their variances.
stored!(Blocking { rows, anchors, few_levels, shares_levels });
stored!(Budget { blocking, matrix_bytes });
stored!(Widening { knots, logs });

// Boosted trees.
stored!(Knots { column, is_factor, values });
stored!([Knots]);
stored!([Vec<u32>]);
stored!(Forest { knots, bin_sets, nodes, roots, levels });
stored!(CentredMean { centre, beta });
stored!(Shares { replaced, added, pivots, reach, noise, doubt, caps_variance });
stored!(Folded { forest, folds });
stored!(Trees { grown, linear_mean, shares, likelihood_of_processes });
stored!(Unordered { grown, share });

// The columns that a fit adds to its linear mean. A missing list of them is read as empty.
stored!(Score { column, level, median, reach, centre, scale });
stored!(BoundedScore { score, low, high });
stored!(Feature { score, power, partner });
stored!([Feature]);
stored!(FeatureSum { features, centres, coefficients });
stored!([FeatureSum]);
stored!(
    Adjustment,
    |own| list!(propensities = own.propensities.store(), modifiers = own.modifiers.store()),
    |value| {
        let list = List::try_from(value)?;
        let sums = |name: &str| Option::restore(&list.element(name)?).map(Option::unwrap_or_default);
        Ok(Self { propensities: sums("propensities")?, modifiers: sums("modifiers")? })
    }
);

// The sandwich estimator, and the whole stack.
stored!(References { centres, variances });
stored!(Sandwich { curves, loadings, is_whole, is_robust, levels, marks, mark_strata, mark_times });
stored!(Stack {
    likelihood,
    members,
    trees,
    unordered,
    adjustment,
    sandwich,
    records,
    pooled,
    blocking,
    drift,
    firsts,
    counts,
    fills,
    others,
    other_fills,
    predicts_new_groups,
    has_spread,
    widening,
    warp
});

// A process's parameters are a list with a vector for each name.
stored!(
    ProcessParameters,
    |own| List::from_pairs(
        Name::ALL.iter().map(|&(name, text)| (text, own[name].store())).collect::<Vec<_>>()
    ),
    |value| {
        let list = List::try_from(value)?;
        let mut parameters = Self::default();
        for &(name, text) in Name::ALL {
            parameters[name] = list.numbers(text)?;
        }
        Ok(parameters)
    }
);

/// Stores a `Vec` of small structs as one vector of doubles, in which each entry's fields follow each other. A list for
/// each of thousands of entries would be mostly overhead.
macro_rules! flat {
    ($type:ident { $($field:ident: $kind:ty),* }) => {
        stored!(Vec<$type>, |own| own.iter().flat_map(|one| [$(one.$field as f64),*]).collect::<Vec<f64>>(), |value| {
            let one = |numbers: &[f64]| {
                let mut numbers = numbers.iter();
                $type { $($field: numbers.next().map_or(0.0, |&number| number) as $kind),* }
            };
            Ok(doubles(value).ok_or("not numbers")?.chunks_exact([$(stringify!($field)),*].len()).map(one).collect())
        });
    };
}

flat!(Estimate { value: f64, variance: f64 });
flat!(Score { column: usize, level: f64, median: f64, reach: f64, centre: f64, scale: f64 });

/// Stores 32-bit words as raw bytes, the least significant first. Forests are kept in this form, since they are large.
fn store_words(words: impl Iterator<Item = u32>) -> Robj {
    Raw::from_bytes(&words.flat_map(u32::to_le_bytes).collect::<Vec<u8>>()).into()
}

/// Reads the bytes of [`store_words`] back, as entries of `COUNT` words each.
fn restore_words<const COUNT: usize>(value: &Robj) -> Fallible<impl Iterator<Item = [u32; COUNT]> + '_> {
    let word = |bytes: &[u8], at: usize| u32::from_le_bytes(std::array::from_fn(|byte| bytes[4 * at + byte]));
    let entries = value.as_raw_slice().ok_or("not raw bytes")?.chunks_exact(4 * COUNT);
    Ok(entries.map(move |bytes| std::array::from_fn(|at| word(bytes, at))))
}

stored!(Vec<BinSet>, |own| store_words(own.iter().flat_map(|set| set.0)), |value| {
    Ok(restore_words(value)?.map(BinSet).collect())
});
stored!(
    Vec<Node>,
    |own| store_words(own.iter().flat_map(|node| [
        node.to_left,
        node.knots,
        node.bin_set,
        node.value.to_bits()
    ])),
    |value| {
        let node = |[to_left, knots, bin_set, bits]: [u32; 4]| Node {
            to_left,
            knots,
            bin_set,
            value: f32::from_bits(bits),
        };
        Ok(restore_words(value)?.map(node).collect())
    }
);
