//! Runs the core on a pool of threads, while R's own thread watches for interrupts and shows the progress.
//!
//! Only R's thread may call R, so the workers never do. When R wants to leave the call, its jump is held, the core is
//! told to stop, and the jump goes back to R as a failure once all the workers are done.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use extendr_api::prelude::*;
use vgpr_core::{Error, InstructionSet, Runtime};

use crate::fallible::{Failure, Fallible};
use crate::named_elements::NamedElements;
use crate::r_api::Jump;
use crate::recycling::Recycling;

/// R's thread looks for an interrupt, and shows the progress, at this interval.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Makes any parallel work outside [`run`] stay on R's thread. Otherwise rayon would start lasting threads for it, and
/// a forked child, which lacks those threads, would wait for them in vain.
pub fn confine_stray_work() {
    // Building the global pool fails only if that pool exists already.
    let _ = rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global();
}

/// Runs a `job` of the core, and waits for its result.
///
/// The `engine` has the number of `threads`, the name of the instruction set in `simd`, and perhaps an R function
/// `progress`. The pool lasts for this one call, since a lasting one would hang in a forked child.
pub fn run<T: Send>(engine: &List, job: impl FnOnce(&Runtime) -> vgpr_core::Result<T> + Send) -> Fallible<T> {
    let name: String = engine.element("simd")?.try_into()?;
    let simd = InstructionSet::available()
        .into_iter()
        .find(|set| set.name == name)
        .ok_or("no such instruction set")?;
    let pool = rayon::ThreadPoolBuilder::new().num_threads(engine.count("threads")?).build();
    let pool = pool.map_err(|error| Failure::Other(format!("could not start threads: {error}")))?;
    let progress = engine.element("progress")?.as_function();
    let runtime = &Runtime::new(simd);
    let _recycling = Recycling::start();
    let (sender, receiver) = channel();
    let jump = Jump::new();
    let mut interrupted = false;
    let result = pool.in_place_scope(|scope| {
        scope.spawn(move |_| drop(sender.send(job(runtime))));
        loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok(result) => return result,
                // The job panicked, which the scope passes on.
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Interrupted),
                // A jump is held already, so R is not called again while the workers stop.
                Err(RecvTimeoutError::Timeout) if interrupted => {}
                Err(RecvTimeoutError::Timeout) => {
                    interrupted = jump.poll(&progress_call(progress.as_ref(), runtime));
                    if interrupted {
                        runtime.interrupt();
                    }
                }
            }
        }
    });
    if interrupted { Err(Failure::HeldJump(jump.0)) } else { result.map_err(Failure::Core) }
}

/// Builds the R call `progress(stage, selected, rows)` for the core's present state, or `NULL` without such a function.
fn progress_call(progress: Option<&Function>, runtime: &Runtime) -> Robj {
    let Some(progress) = progress else { return ().into() };
    let now = runtime.progress();
    let parts: [Robj; 4] =
        [progress.into(), now.stage.into(), (now.selected as f64).into(), (now.rows as f64).into()];
    Language::from_values(parts).into()
}
