//! One arena: which lock is held for what.

mod release;

pub(super) use release::Cursor;

use crossbeam_utils::CachePadded;

use super::chunks::{Chunks, Run, Taken};
use super::head::Head;
use super::{ArenaId, ArenaSurvey, Census, Common, Mark, Placement, Purpose, Refusal, Request};
use crate::bookkeeping::{ChunkKey, Handle, Idle, Shape, Tier};
use crate::sync::{Lazy, Mutex, Statistic};

#[derive(Debug)]
pub(super) struct Arena {
    id: ArenaId,
    /// Held by the one thread that is releasing memory, so no chunk goes while it is held. It
    /// guards the cursor of the sweep that a bloated arena's own allocations pay for.
    release: Mutex<Cursor>,
    state: CachePadded<Mutex<State>>,
    /// By class, up to the last class that is cut into slots.
    heads: Box<[Lazy<CachePadded<Mutex<Head>>>]>,
    /// The bytes of the blocks that are out, for readers that take no lock.
    taken_bytes: CachePadded<Statistic>,
}

#[derive(Debug)]
struct State {
    chunks: Chunks,
    /// For each head that was ever used, how many runs it has been given and has not returned.
    subpage_runs: Box<[Option<u32>]>,
    runs_served: u64,
    runs_taken: usize,
    run_bytes: usize,
}

impl State {
    #[must_use]
    fn end_subpage(&mut self, common: &Common, class: usize, run: Run, joins: Idle) -> bool {
        *self.subpage_runs[class].get_or_insert(0) -= 1;
        self.chunks.free_run(common, run, joins)
    }
}

fn new_head(id: ArenaId, shape: &Shape) -> CachePadded<Mutex<Head>> {
    CachePadded::new(Mutex::new(Head::new(id, *shape)))
}

impl Arena {
    pub(super) fn new(id: ArenaId, common: &Common) -> Self {
        let shapes = common.classes.shapes();
        let last_with_slots = shapes.iter().rposition(|shape| shape.slots.is_some());
        let shapes = &shapes[..last_with_slots.map_or(0, |index| index + 1)];
        Self {
            id,
            release: Mutex::new(Cursor::START),
            state: CachePadded::new(Mutex::new(State {
                chunks: Chunks::new(common.geometry),
                subpage_runs: vec![None; shapes.len()].into(),
                runs_served: 0,
                runs_taken: 0,
                run_bytes: 0,
            })),
            heads: (shapes.iter().map(|shape| Lazy::new(|| new_head(id, shape)))).collect(),
            taken_bytes: CachePadded::default(),
        }
    }

    pub(super) fn take(
        &self,
        common: &Common,
        shape: &Shape,
        request: Request,
    ) -> Result<Placement, Refusal> {
        let placement = match shape.slots {
            Some(_) => self.take_slot(common, shape, request)?,
            None => self.take_run(common, shape, request)?,
        };
        self.taken_bytes.add(shape.size);
        if request.purpose == Purpose::Zeroes && shape.slots.is_some() {
            // SAFETY: the slot has just been taken, and is ours.
            unsafe { placement.span.wipe() };
        }
        Ok(placement)
    }

    fn take_run(
        &self,
        common: &Common,
        shape: &Shape,
        request: Request,
    ) -> Result<Placement, Refusal> {
        let mut state = self.state.lock();
        let Taken {
            run,
            absent_pages,
            dirty,
        } = state.chunks.take_run(common, shape.pages, request)?;
        state.runs_served += 1;
        state.runs_taken += 1;
        state.run_bytes += shape.size;
        let is_bloated = absent_pages > 0 && state.chunks.is_bloated();
        drop(state);
        if is_bloated {
            self.shed(common);
        }
        for part in dirty {
            // SAFETY: this is part of the run that has just been taken, and is ours.
            unsafe { part.wipe() };
        }
        let mut placement = Placement::new(run.span, run.chunk.0, self.id, shape.class);
        if request.purpose == Purpose::Growth && absent_pages > shape.pages / 2 {
            placement.mark(Mark::Fresh);
        }
        Ok(placement)
    }

    fn take_slot(
        &self,
        common: &Common,
        shape: &Shape,
        request: Request,
    ) -> Result<Placement, Refusal> {
        let (head, admission) = (self.head(shape), request.admission);
        if let Some(outcome) = head.lock().take(common, admission) {
            return outcome;
        }
        let mut state = self.state.lock();
        // Another thread may have added a subpage while this one waited for the arena.
        if let Some(listed_meanwhile) = head.lock().take(common, admission) {
            return listed_meanwhile;
        }
        // The head is unlocked here, because a new chunk takes a system call.
        let taken = state.chunks.take_run(common, shape.pages, request)?;
        *state.subpage_runs[shape.class.index()].get_or_insert(0) += 1;
        let outcome = head.lock().take_from_new(common, taken.run, admission);
        let must_release = outcome.is_err()
            && state.end_subpage(common, shape.class.index(), taken.run, Idle::All);
        let is_bloated = taken.absent_pages > 0 && state.chunks.is_bloated();
        drop(state);
        if must_release {
            self.release_chunk(common, taken.run.chunk);
        } else if is_bloated {
            self.shed(common);
        }
        outcome
    }

    /// Turns a run into one of the larger `shape`, at the same address, if it can.
    pub(super) fn grow(&self, common: &Common, placement: &mut Placement, shape: &Shape) -> bool {
        let mut state = self.state.lock();
        let run = state
            .chunks
            .run_at(ChunkKey(placement.owner), placement.span);
        let Some(grown) = state.chunks.grow_run(common, run, shape.pages) else {
            return false;
        };
        state.run_bytes += shape.size - run.span.len();
        self.taken_bytes.add(shape.size - run.span.len());
        placement.resize(grown.span, shape.class);
        true
    }

    pub(super) fn free(&self, common: &Common, shape: &Shape, placement: Placement, joins: Idle) {
        self.taken_bytes.subtract(shape.size);
        let (run, must_release) = if shape.slots.is_none() {
            let mut state = self.state.lock();
            state.runs_taken -= 1;
            state.run_bytes -= shape.size;
            let run = state
                .chunks
                .run_at(ChunkKey(placement.owner), placement.span);
            (run, state.chunks.free_run(common, run, joins))
        } else {
            let mut head = self.head(shape).lock();
            let ended = head.free(common, placement, joins);
            // The arena's lock comes before a head's. The run is this thread's alone in between.
            drop(head);
            let Some(run) = ended else { return };
            let class = shape.class.index();
            (
                run,
                self.state.lock().end_subpage(common, class, run, joins),
            )
        };
        if must_release {
            self.release_chunk(common, run.chunk);
        }
    }

    /// The id of a block's chunk, and its handle there.
    pub(super) fn locate(&self, shape: &Shape, placement: &Placement) -> (u64, Handle) {
        let state = self.state.lock();
        let (run, handle) = match shape.slots {
            Some(_) => self.head(shape).lock().locate(placement),
            None => {
                let run = state
                    .chunks
                    .run_at(ChunkKey(placement.owner), placement.span);
                (run, Handle::of_run(run.node))
            }
        };
        (state.chunks.id_of(run.chunk), handle)
    }

    pub(super) fn idle_bytes(&self) -> usize {
        self.state.lock().chunks.idle_bytes()
    }

    pub(super) fn taken_bytes(&self) -> usize {
        self.taken_bytes.get() as usize
    }

    /// Adds the blocks that are out of this arena.
    pub(super) fn count_taken(&self, common: &Common, census: &mut Census) {
        let state = self.state.lock();
        let (served, taken) = (state.runs_served, state.runs_taken);
        census.add(Tier::Normal, served, taken, state.run_bytes);
        for (shape, runs) in common.classes.shapes().iter().zip(&state.subpage_runs) {
            let Some(runs) = *runs else { continue };
            let head = self.head(shape).lock();
            // A subpage's last slot is not free until its run is back in the tree.
            let taken = head.taken + (runs as usize - head.subpage_count());
            census.add(shape.tier, head.served, taken, taken * shape.size);
        }
    }

    pub(super) fn survey(&self, common: &Common) -> ArenaSurvey {
        let state = self.state.lock();
        let in_use = (common.classes.shapes().iter().zip(&state.subpage_runs))
            .filter(|(_, runs)| matches!(runs, Some(1..)));
        ArenaSurvey {
            lists: state.chunks.survey(),
            subpages: in_use
                .map(|(shape, _)| self.head(shape).lock().survey())
                .collect(),
        }
    }

    /// Holds while no other thread is in the pool.
    #[cfg(all(test, feature = "loom"))]
    pub(super) fn check_invariants(&self, common: &Common) {
        let state = self.state.lock();
        for (shape, runs) in common.classes.shapes().iter().zip(&state.subpage_runs) {
            let Some(runs) = *runs else { continue };
            let head = self.head(shape).lock();
            head.check_invariants();
            assert_eq!(head.subpage_count(), runs as usize);
        }
        let lists = state.chunks.survey();
        for (list, chunks) in &lists {
            assert!(chunks.iter().all(|it| list.usages().contains(&it.usage)));
        }
        let listed = lists.iter().map(|(_, chunks)| chunks.len());
        assert_eq!(listed.sum::<usize>(), state.chunks.count());
    }

    #[inline]
    fn head(&self, shape: &Shape) -> &Mutex<Head> {
        self.heads[shape.class.index()].get_or_make(|| new_head(self.id, shape))
    }
}
