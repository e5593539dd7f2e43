//! Runs the core on a pool of its own while R's thread watches for interrupts and shows progress.

use std::ffi::{c_int, c_void};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use extendr_api::prelude::*;
use vgpr_core::{Error, InstructionSet, Runtime};

use crate::fields::Fields;
use crate::outcome::{Failure, Outcome};

/// `engine` holds `threads`, `simd` and perhaps a `progress` function. The pool lasts for one call,
/// since a lasting one would hang in a forked child.
pub fn run<T: Send>(engine: &List, job: impl FnOnce(&Runtime) -> vgpr_core::Result<T> + Send) -> Outcome<T> {
    let name: String = engine.field("simd")?.try_into()?;
    let simd = InstructionSet::available()
        .into_iter()
        .find(|set| set.name == name)
        .ok_or("no such instruction set")?;
    let pool = rayon::ThreadPoolBuilder::new().num_threads(engine.count("threads")?).build();
    let pool = pool.map_err(|error| Failure::Other(format!("could not start threads: {error}")))?;
    let progress = engine.field("progress")?.as_function();
    let runtime = &Runtime::new(simd);
    let (sender, receiver) = channel();
    let mut interrupted = false;
    let result = pool.in_place_scope(|scope| {
        scope.spawn(move |_| drop(sender.send(job(runtime))));
        loop {
            match receiver.recv_timeout(Duration::from_millis(50)) {
                Ok(result) => return result,
                // The job panicked, which the scope passes on.
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Interrupted),
                Err(RecvTimeoutError::Timeout) if interrupted => {}
                Err(RecvTimeoutError::Timeout) => {
                    let now = runtime.progress();
                    // An interrupt can also strike inside the progress function.
                    let show = |progress: &Function| {
                        progress.call(pairlist!(now.stage, now.selected as i32)).is_err()
                    };
                    interrupted = interrupt_is_pending() || progress.as_ref().is_some_and(show);
                    if interrupted {
                        runtime.interrupt();
                    }
                }
            }
        }
    });
    if interrupted { Err(Error::Interrupted) } else { result }.map_err(Failure::Core)
}

fn interrupt_is_pending() -> bool {
    unsafe extern "C" {
        fn R_CheckUserInterrupt();
        fn R_ToplevelExec(function: unsafe extern "C" fn(*mut c_void), data: *mut c_void) -> c_int;
    }
    unsafe extern "C" fn check(_: *mut c_void) {
        // SAFETY: called on R's thread, by R.
        unsafe { R_CheckUserInterrupt() }
    }
    // SAFETY: this is R's thread. An interrupt jumps only as far as `R_ToplevelExec`, over a frame
    // that owns nothing.
    unsafe { R_ToplevelExec(check, std::ptr::null_mut()) == 0 }
}
