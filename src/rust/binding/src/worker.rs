//! Runs the core on a pool of its own while R's thread watches for interrupts and shows progress.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use extendr_api::prelude::*;
use vgpr_core::{Error, InstructionSet, Runtime};

use crate::fields::NamedElements;
use crate::outcome::{Failure, Fallible};
use crate::r_api::Jump;
use crate::recycling::Recycling;

/// Parallel work outside [`run`] stays on R's thread. rayon would start lasting threads for it, which a forked child
/// would wait for in vain.
pub fn confine_stray_work() {
    // It fails only if it has been done already.
    let _ = rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global();
}

/// `engine` holds `threads`, `simd` and perhaps a `progress` function. The pool lasts for one call,
/// since a lasting one would hang in a forked child.
pub fn run<T: Send>(engine: &List, job: impl FnOnce(&Runtime) -> vgpr_core::Result<T> + Send) -> Fallible<T> {
    let name: String = engine.field("simd")?.try_into()?;
    let simd = InstructionSet::available()
        .into_iter()
        .find(|set| set.name == name)
        .ok_or("no such instruction set")?;
    let pool = rayon::ThreadPoolBuilder::new().num_threads(engine.count("threads")?).build();
    let pool = pool.map_err(|error| Failure::Other(format!("could not start threads: {error}")))?;
    let progress = engine.field("progress")?.as_function();
    let runtime = &Runtime::new(simd);
    let _recycling = Recycling::start();
    let (sender, receiver) = channel();
    let (jump, mut interrupted) = (Jump::new(), false);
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
                    let show = |progress: &Function| {
                        let parts: [Robj; 4] = [
                            progress.into(),
                            now.stage.into(),
                            (now.selected as f64).into(),
                            (now.rows as f64).into(),
                        ];
                        Language::from_values(parts).into()
                    };
                    interrupted = jump.poll(&progress.as_ref().map_or_else(|| ().into(), show));
                    if interrupted {
                        runtime.interrupt();
                    }
                }
            }
        }
    });
    if interrupted { Err(Failure::Left(jump.0)) } else { result.map_err(Failure::Core) }
}
