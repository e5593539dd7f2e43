//! Reads the refined models that format 2 saved.

use extendr_api::prelude::*;
use vgpr_core::legacy::{
    BackgroundEffect, Encoding, Ensemble, LegacyBackground, LegacyMember, MainEffect, Spread, Surface,
};
use vgpr_core::{Model, Ranks, Term};

use crate::fields::NamedElements;
use crate::outcome::Fallible;
use crate::r_api::doubles;
use crate::stored::Restored;

macro_rules! restored {
    ($type:ident { $($field:ident),* $(; $($absent:ident),*)? }) => {
        impl Restored for $type {
            fn restore(value: &Robj) -> Fallible<Self> {
                let list = List::try_from(value)?;
                Ok(Self { $($field: Restored::restore(&list.field(stringify!($field))?)?,)* $($($absent: Default::default()),*)? })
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

/// The columns follow each other in one vector.
impl Restored for Vec<Encoding> {
    fn restore(value: &Robj) -> Fallible<Self> {
        let (mut rest, mut encodings) = (doubles(value).ok_or("not numbers")?, Vec::new());
        while let &[column, scale, rank_scale, width, knots, ref tail @ ..] = rest {
            let (centres, tail) = tail.split_at(width as usize);
            let (ranks, tail) = tail.split_at(2 * knots as usize);
            let (knots, shares) = ranks.split_at(knots as usize);
            let ranks = (!ranks.is_empty()).then(|| Ranks { knots: knots.to_vec(), shares: shares.to_vec() });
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
