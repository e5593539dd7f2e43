//! The few calls into R's C interface that extendr does not offer safely.

use std::ffi::c_int;

use extendr_api::SEXP;
use extendr_api::prelude::*;

#[expect(improper_ctypes, reason = "a SEXP is only ever passed as a pointer")]
unsafe extern "C" {
    fn REAL_RO(vector: SEXP) -> *const f64;
    fn INTEGER_RO(vector: SEXP) -> *const i32;
    fn R_MakeUnwindCont() -> SEXP;
    fn R_ContinueUnwind(token: SEXP) -> !;
    fn vgpr_poll(call: SEXP, token: SEXP) -> c_int;
}

/// extendr's own slices ask R for writable memory, which copies a matrix that only shares its values.
fn read_only<T>(vector: &Robj, kind: Rtype, start: unsafe extern "C" fn(SEXP) -> *const T) -> Option<&[T]> {
    (vector.rtype() == kind).then(|| match vector.len() {
        0 => &[][..],
        // SAFETY: this is R's thread, the type was checked, and `vector` protects the values while they
        // are borrowed. R copies a value that is referred to before it changes it.
        len => unsafe { std::slice::from_raw_parts(start(vector.get()), len) },
    })
}

pub fn doubles(vector: &Robj) -> Option<&[f64]> {
    read_only(vector, Rtype::Doubles, REAL_RO)
}

pub fn integers(vector: &Robj) -> Option<&[i32]> {
    read_only(vector, Rtype::Integers, INTEGER_RO)
}

/// Holds a jump that R began, for an interrupt or an error, until the threads have stopped.
pub struct Jump(pub Robj);

impl Jump {
    pub fn new() -> Self {
        // SAFETY: this is R's thread, and the new object is protected at once.
        Self(unsafe { Robj::from_sexp(R_MakeUnwindCont()) })
    }

    /// Lets R look for an interrupt and evaluate `call`; true if it began a jump.
    pub fn poll(&self, call: &Robj) -> bool {
        // SAFETY: this is R's thread, and the C function stops any jump before it reaches Rust.
        unsafe { vgpr_poll(call.get(), self.0.get()) != 0 }
    }

    pub fn resume(self) -> ! {
        // SAFETY: `.Call` protects the token, so it may be released first. The frames that the jump leaves
        // are those that extendr's own errors leave.
        unsafe {
            let token = self.0.get();
            drop(self);
            R_ContinueUnwind(token)
        }
    }
}
