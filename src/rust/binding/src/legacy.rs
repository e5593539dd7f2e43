//! Reads the refined models of saved format 2 from R's lists, so that old fits still predict.
//!
//! Each struct was saved as a list with an element for each field, so the names below are part of that format. Nothing
//! writes the format, and the types therefore implement only [`Restored`].

use extendr_api::prelude::*;
use vgpr_core::legacy::{
    BackgroundEffect, Encoding, Ensemble, LegacyBackground, LegacyMember, MainEffect, Spread, Surface,
};
use vgpr_core::{Model, Ranks, Term};

use crate::fallible::Fallible;
use crate::named_elements::NamedElements;
use crate::r_api::doubles;
use crate::stored::Restored;

/// Implements [`Restored`]. `Type { a, b; c }` reads the fields `a` and `b` from a list, and gives `c`, which format 2
/// lacks, its default. `[Type]` reads a `Vec<Type>` from a list of such lists.
macro_rules! restored {
    ($type:ident { $($field:ident),* $(; $($absent:ident),*)? }) => {
        impl Restored for $type {
            fn restore(value: &Robj) -> Fallible<Self> {
                let list = List::try_from(value)?;
                Ok(Self {
                    $($field: Restored::restore(&list.element(stringify!($field))?)?,)*
                    $($($absent: Default::default()),*)?
                })
            }
        }
    };
    ($([$type:ident]),*) => {
        $(impl Restored for Vec<$type> {
            fn restore(value: &Robj) -> Fallible<Self> {
                List::try_from(value)?.values().map(|entry| Restored::restore(&entry)).collect()
            }
        })*
    };
}

restored!(Term { column, squared_relevance, center, unit, levels, indicates, warp, kept, fixed; resolution });
restored!(Model { kernel, terms, variance, nugget, beta; groups, fields });
restored!(MainEffect { column, warp, count });
restored!(Spread { effects, coefficients, low, high });
restored!(LegacyBackground { encodings, anchors, relevance });
restored!(BackgroundEffect { linear, smooth, bent, variance, fitted });
restored!(Surface {
    model,
    effects,
    covariance,
    background,
    response,
    noise,
    leverages,
    limits,
    m,
    global,
    grain
});
restored!(LegacyMember { weight, surfaces });
restored!(Ensemble { family, members, background, fills, noise, shift, widening });
restored!([Term], [MainEffect], [Surface], [LegacyMember]);

/// The encodings follow each other in one vector of numbers. Each starts with five: its column, its two scales, its
/// number of centres and its number of knots. Then come the centres, the knots of its ranks, and the rank at each knot.
impl Restored for Vec<Encoding> {
    fn restore(value: &Robj) -> Fallible<Self> {
        let mut rest = doubles(value).ok_or("not numbers")?;
        let mut encodings = Vec::new();
        while let &[column, scale, rank_scale, centre_count, knot_count, ref tail @ ..] = rest {
            let (centres, tail) = tail.split_at(centre_count as usize);
            let (knots, tail) = tail.split_at(knot_count as usize);
            let (shares, tail) = tail.split_at(knot_count as usize);
            let ranks = (!knots.is_empty()).then(|| Ranks { knots: knots.to_vec(), shares: shares.to_vec() });
            encodings.push(Encoding {
                column: column as usize,
                centres: centres.to_vec(),
                scale,
                ranks,
                rank_scale,
            });
            rest = tail;
        }
        Ok(encodings)
    }
}
