//! The core's fitted models as plain R lists, and back. Field names and their meaning are part of the
//! saved format; numbers of columns count from zero here.

use extendr_api::prelude::*;
use vgpr_core::{
    Background, BackgroundEffect, Encoding, Ensemble, Family, Kernel, MainEffect, Member, Model, Ranks,
    Spread, Surface, Term, Warp,
};

use crate::fields::Fields;
use crate::outcome::Outcome;
use crate::r_api::doubles;

pub trait Stored: Sized {
    fn store(&self) -> Robj;
    fn restore(value: &Robj) -> Outcome<Self>;
}

macro_rules! stored {
    ($type:ty, |$own:ident| $store:expr, |$value:ident| $restore:expr) => {
        impl Stored for $type {
            fn store(&self) -> Robj {
                let $own = self;
                $store.into()
            }

            fn restore($value: &Robj) -> Outcome<Self> {
                $restore
            }
        }
    };
    ($type:ident { $($field:ident),* }) => {
        stored!($type, |own| list!($($field = own.$field.store()),*), |value| {
            let list = List::try_from(value)?;
            Ok(Self { $($field: Stored::restore(&list.field(stringify!($field))?)?),* })
        });
    };
    ([$type:ty]) => {
        stored!(Vec<$type>, |own| List::from_values(own.iter().map(Stored::store)), |value| {
            List::try_from(value)?.values().map(|entry| Stored::restore(&entry)).collect()
        });
    };
}

impl<T: Stored> Stored for Option<T> {
    fn store(&self) -> Robj {
        self.as_ref().map_or_else(|| ().into(), Stored::store)
    }

    fn restore(value: &Robj) -> Outcome<Self> {
        (!value.is_null()).then(|| T::restore(value)).transpose()
    }
}

stored!(Vec<f64>, |own| own.as_slice(), |value| Ok(doubles(value).ok_or("not numbers")?.to_vec()));
stored!(f64, |own| *own, |value| Vec::<f64>::restore(value)?.first().copied().ok_or("not a number".into()));
stored!(usize, |own| *own as f64, |value| Ok(f64::restore(value)? as usize));
stored!(bool, |own| *own, |value| Ok(value.try_into()?));
stored!(Kernel, |own| (*own as usize).store(), |value| Ok(Kernel::ALL[usize::restore(value)?]));
stored!(Family, |own| (*own as usize).store(), |value| Ok(Family::ALL[usize::restore(value)?]));

stored!(Ranks { knots, shares });
stored!(Warp { ranks, median, spread, origin, width, norms, weights });
stored!(Term { column, squared_relevance, center, unit, levels, indicates, warp, kept, fixed });
stored!([Term]);
stored!(Model { kernel, terms, variance, nugget, beta });
stored!(MainEffect { column, warp, count });
stored!([MainEffect]);
stored!(Spread { effects, coefficients, low, high });
stored!(Background { encodings, anchors, relevance });
stored!(BackgroundEffect { linear, smooth, bent, variance, fitted });
stored!(Surface {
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
stored!([Surface]);
stored!(Member { weight, surfaces });
stored!([Member]);
stored!(Ensemble { family, members, background, fills, noise, shift, widening });

// A list for each of thousands of columns would be mostly overhead, so they follow each other in one vector.
stored!(Vec<Encoding>, |own| own.iter().flat_map(flattened).collect::<Vec<f64>>(), |value| {
    let (mut rest, mut encodings) = (doubles(value).ok_or("not numbers")?, Vec::new());
    while let [column, scale, rank_scale, width, knots, tail @ ..] = rest {
        let (centres, tail) = tail.split_at(*width as usize);
        let (ranks, tail) = tail.split_at(2 * *knots as usize);
        let (knots, shares) = ranks.split_at(*knots as usize);
        let ranks = (!ranks.is_empty()).then(|| Ranks { knots: knots.to_vec(), shares: shares.to_vec() });
        encodings.push(Encoding {
            column: *column as usize,
            centres: centres.to_vec(),
            scale: *scale,
            ranks,
            rank_scale: *rank_scale,
        });
        rest = tail;
    }
    Ok(encodings)
});

fn flattened(encoding: &Encoding) -> Vec<f64> {
    let (knots, shares) =
        encoding.ranks.as_ref().map_or((&[][..], &[][..]), |ranks| (&ranks.knots, &ranks.shares));
    let head = [
        encoding.column as f64,
        encoding.scale,
        encoding.rank_scale,
        encoding.centres.len() as f64,
        knots.len() as f64,
    ];
    [&head, &encoding.centres[..], knots, shares].concat()
}
