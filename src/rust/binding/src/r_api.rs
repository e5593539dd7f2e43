//! The few calls into R's C interface that extendr does not offer safely: borrowing a vector without a copy, and
//! looking for an interrupt without a jump through Rust's frames. All of them must run on R's own thread.

use std::ffi::c_int;

use extendr_api::SEXP;
use extendr_api::prelude::*;

#[expect(improper_ctypes, reason = "a SEXP is only ever passed as a pointer")]
unsafe extern "C" {
    fn REAL_RO(vector: SEXP) -> *const f64;
    fn INTEGER_RO(vector: SEXP) -> *const i32;
    fn R_MakeUnwindCont() -> SEXP;
    fn R_ContinueUnwind(token: SEXP) -> !;
    // This function is the package's own, in `src/entrypoint.c`.
    fn vgpr_poll(call: SEXP, token: SEXP) -> c_int;
}

/// Borrows a `vector`'s values if it has the type `kind`, through the function of R's that gives their `start`.
/// extendr's own slices ask R for writable memory, which makes R copy a matrix that only shares its values.
fn read_only<T>(vector: &Robj, kind: Rtype, start: unsafe extern "C" fn(SEXP) -> *const T) -> Option<&[T]> {
    (vector.rtype() == kind).then(|| match vector.len() {
        0 => &[][..],
        // SAFETY: this is R's thread, the type was checked, and `vector` protects the values while they
        // are borrowed. R copies a value that is referred to before it changes it.
        len => unsafe { std::slice::from_raw_parts(start(vector.get()), len) },
    })
}

/// Borrows the values of a vector or matrix of doubles; `None` for any other type.
pub fn doubles(vector: &Robj) -> Option<&[f64]> {
    read_only(vector, Rtype::Doubles, REAL_RO)
}

/// Borrows the values of a vector or matrix of integers, or a factor's codes; `None` for any other type.
pub fn integers(vector: &Robj) -> Option<&[i32]> {
    read_only(vector, Rtype::Integers, INTEGER_RO)
}

/// R leaves a call by a long jump, on an interrupt or an error. That would free memory that the core's threads still
/// use. This token records such a jump, so that it can be held until the threads have stopped.
pub struct Jump(pub Robj);

impl Jump {
    pub fn new() -> Self {
        // SAFETY: this is R's thread, and the new object is protected at once.
        Self(unsafe { Robj::from_sexp(R_MakeUnwindCont()) })
    }

    /// Lets R look for an interrupt and evaluate `call`. Returns whether R began a jump, which the token then holds.
    pub fn poll(&self, call: &Robj) -> bool {
        // SAFETY: this is R's thread, and the C function stops any jump before it reaches Rust.
        unsafe { vgpr_poll(call.get(), self.0.get()) != 0 }
    }

    /// Goes on with the jump that the token holds.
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
