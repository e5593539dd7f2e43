//! An allocator that recycles blocks of middling size while the core runs.
//!
//! A fit makes and drops thousands of matrices of a few hundred rows. The system's allocator hands their pages back to
//! the kernel, which clears them before each new use, and that took an eighth of a fit's time.
//!
//! So a freed block goes on a *shelf*, a free list for one class of sizes, and serves the next request of that class.
//! Blocks are kept only while a [`Recycling`] lives, so that an idle R session holds none. All other requests go
//! straight to the system.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Blocks from 64 KiB to 16 MiB are recycled.
const RECYCLED_SIZES: RangeInclusive<usize> = 1 << 16..=1 << 24;

/// Every recycled block has this alignment, so that it can serve any request that asks for no more.
const ALIGNMENT: usize = 128;

/// Sizes are rounded up to one of eight steps within each doubling, and each such size has a shelf.
const STEPS: usize = 8;

/// The recycled sizes span eight doublings, and the largest size has one more shelf.
const SHELVES: usize = 8 * STEPS + 1;

/// The shelves together hold at most this many bytes.
const MOST_BYTES: usize = 256 << 20;

/// A shelf holds at most this many blocks. Its own list then stays smaller than any recycled size, so that growing the
/// list under the lock never takes the lock again.
const MOST_BLOCKS_A_SHELF: usize = 2048;

/// The address of a block that lies on a shelf.
struct FreeChunk(*mut u8);

// SAFETY: a block on a shelf belongs to no thread.
unsafe impl Send for FreeChunk {}

/// All the blocks that wait to be used again.
struct Store {
    shelves: [Vec<FreeChunk>; SHELVES],
    /// The total size of the blocks on the shelves.
    bytes: usize,
    /// Whether freed blocks are kept, as they are while the core runs.
    is_open: bool,
}

static STORE: Mutex<Store> =
    Mutex::new(Store { shelves: [const { Vec::new() }; SHELVES], bytes: 0, is_open: false });

/// Locks the store. A poisoned lock is taken all the same, since an allocator must not panic.
fn store() -> MutexGuard<'static, Store> {
    STORE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the first shelf whose blocks can hold this `layout`, or `None` if such blocks are not recycled.
fn shelf_of(layout: Layout) -> Option<usize> {
    (RECYCLED_SIZES.contains(&layout.size()) && layout.align() <= ALIGNMENT).then(|| {
        let doublings = (layout.size() / RECYCLED_SIZES.start()).ilog2() as usize;
        let base = RECYCLED_SIZES.start() << doublings;
        doublings * STEPS + (layout.size() - base).div_ceil(base / STEPS)
    })
}

/// Returns the size and the alignment that every block on a `shelf` has.
fn layout_of(shelf: usize) -> Layout {
    let step = (RECYCLED_SIZES.start() << (shelf / STEPS)) / STEPS;
    Layout::from_size_align(step * (STEPS + shelf % STEPS), ALIGNMENT)
        .expect("the alignment is a power of two")
}

/// A guard that turns recycling on. When it is dropped, all the shelved blocks go back to the system.
pub struct Recycling(());

impl Recycling {
    pub fn start() -> Self {
        store().is_open = true;
        Self(())
    }
}

impl Drop for Recycling {
    fn drop(&mut self) {
        let mut store = store();
        store.is_open = false;
        store.bytes = 0;
        for (shelf, blocks) in store.shelves.iter_mut().enumerate() {
            // SAFETY: the system gave each block with its shelf's layout, and nothing else refers to it.
            blocks.drain(..).for_each(|block| unsafe { System.dealloc(block.0, layout_of(shelf)) });
        }
    }
}

/// The allocator of all the package's Rust code.
struct Recycler;

#[global_allocator]
static ALLOCATOR: Recycler = Recycler;

// SAFETY: a layout has the same shelf when it is freed as when it was asked for. So every block goes back to the system
// with the layout that the system gave it, which is at least as large and as aligned as the one asked for.
unsafe impl GlobalAlloc for Recycler {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(shelf) = shelf_of(layout) else { return System.alloc(layout) };
        let mut store = store();
        let Some(block) = store.shelves[shelf].pop() else {
            drop(store);
            return System.alloc(layout_of(shelf));
        };
        store.bytes -= layout_of(shelf).size();
        block.0
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(shelf) = shelf_of(layout) else { return System.dealloc(block, layout) };
        let mut store = store();
        let size = layout_of(shelf).size();
        if store.is_open
            && store.bytes + size <= MOST_BYTES
            && store.shelves[shelf].len() < MOST_BLOCKS_A_SHELF
        {
            store.bytes += size;
            store.shelves[shelf].push(FreeChunk(block));
        } else {
            drop(store);
            System.dealloc(block, layout_of(shelf));
        }
    }

    // The system can zero and grow a huge block without touching its pages, so it gets those calls too.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if shelf_of(layout).is_none() {
            return System.alloc_zeroed(layout);
        }
        let block = self.alloc(layout);
        if !block.is_null() {
            block.write_bytes(0, layout.size());
        }
        block
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let wanted = Layout::from_size_align_unchecked(size, layout.align());
        if shelf_of(layout).is_none() && shelf_of(wanted).is_none() {
            return System.realloc(old, layout, size);
        }
        let new = self.alloc(wanted);
        if !new.is_null() {
            new.copy_from_nonoverlapping(old, layout.size().min(size));
            self.dealloc(old, layout);
        }
        new
    }
}
