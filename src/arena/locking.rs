//! One arena: which lock is held for what.

#![forbid(unsafe_code)]

use crossbeam_utils::CachePadded;

use super::chunks::{Chunks, Run};
use super::head::{Head, SubpageKey};
use super::{ArenaId, ArenaSurvey, Census, Placement, Refusal, Request, Supply};
use crate::bookkeeping::{ChunkKey, Class, Handle, Idle, Shape, Tier};
use crate::sync::Mutex;

#[derive(Debug)]
pub(super) struct Arena {
    id: ArenaId,
    state: CachePadded<Mutex<State>>,
    /// By class, up to the last class that is cut into slots.
    heads: Box<[CachePadded<Mutex<Head>>]>,
}

#[derive(Debug)]
struct State {
    chunks: Chunks,
    /// For each head that was ever used, how many runs it has been given and has not returned.
    subpage_runs: Box<[Option<usize>]>,
    runs_served: u64,
    runs_taken: usize,
    run_bytes: usize,
}

impl State {
    fn end_subpage(&mut self, supply: &Supply, class: usize, run: Run) {
        *self.subpage_runs[class].get_or_insert(0) -= 1;
        self.chunks.free_run(supply, run);
    }
}

impl Arena {
    pub(super) fn new(id: ArenaId, supply: &Supply) -> Self {
        let shapes = supply.classes.shapes();
        let last_with_slots = shapes.iter().rposition(|shape| shape.slots.is_some());
        let shapes = &shapes[..last_with_slots.map_or(0, |index| index + 1)];
        let head = |&shape| CachePadded::new(Mutex::new(Head::new(id, shape)));
        Self {
            id,
            state: CachePadded::new(Mutex::new(State {
                chunks: Chunks::new(supply.geometry),
                subpage_runs: vec![None; shapes.len()].into(),
                runs_served: 0,
                runs_taken: 0,
                run_bytes: 0,
            })),
            heads: shapes.iter().map(head).collect(),
        }
    }

    pub(super) fn take_run(
        &self,
        supply: &Supply,
        shape: &Shape,
        request: Request,
    ) -> Result<Placement, Refusal> {
        let mut state = self.state.lock();
        let run = state.chunks.take_run(supply, shape.pages, request)?;
        state.runs_served += 1;
        state.runs_taken += 1;
        state.run_bytes += shape.size;
        Ok(self.placement(run, shape.class))
    }

    pub(super) fn take_slot(
        &self,
        supply: &Supply,
        shape: &Shape,
        request: Request,
    ) -> Result<Placement, Refusal> {
        let head = &self.heads[shape.class.index()];
        if let Some(placement) = head.lock().take() {
            return Ok(placement);
        }
        let mut state = self.state.lock();
        // Another thread may have added a subpage while this one waited for the arena.
        if let Some(listed_meanwhile) = head.lock().take() {
            return Ok(listed_meanwhile);
        }
        // The head is unlocked here, because a new chunk takes a system call.
        let run = state.chunks.take_run(supply, shape.pages, request)?;
        *state.subpage_runs[shape.class.index()].get_or_insert(0) += 1;
        let placement = head.lock().take_from_new(run);
        Ok(placement)
    }

    /// Turns a run into one of the larger `shape`, at the same address, if it can.
    pub(super) fn grow(&self, supply: &Supply, placement: &mut Placement, shape: &Shape) -> bool {
        let mut state = self.state.lock();
        let run = run_of(placement);
        let Some(grown) = state.chunks.grow_run(supply, run, shape.pages) else {
            return false;
        };
        state.run_bytes += shape.size - run.span.len();
        *placement = self.placement(grown, shape.class);
        true
    }

    pub(super) fn free(&self, supply: &Supply, placement: Placement) {
        let Some(slot) = placement.handle.slot() else {
            let mut state = self.state.lock();
            state.runs_taken -= 1;
            state.run_bytes -= placement.span.len();
            return state.chunks.free_run(supply, run_of(&placement));
        };
        let class = placement.class.index();
        let mut head = self.heads[class].lock();
        let keep_last = supply.keeps_last_subpage();
        let ended = head.free(SubpageKey(placement.owner), slot, keep_last);
        // The arena's lock comes before a head's. The run is this thread's alone in between.
        drop(head);
        if let Some(run) = ended {
            self.state.lock().end_subpage(supply, class, run);
        }
    }

    /// Ends unused subpages and gives idle pages back to the system.
    pub(super) fn release(&self, supply: &Supply, which: Idle) {
        let mut state = self.state.lock();
        for (class, head) in self.heads.iter().enumerate() {
            if let Some(1..) = state.subpage_runs[class] {
                let unused = head.lock().remove_unused();
                if let Some(run) = unused {
                    state.end_subpage(supply, class, run);
                }
            }
        }
        state.chunks.release(supply, which);
        if which == Idle::Aged {
            state.chunks.start_epoch();
        }
    }

    pub(super) fn chunk_id(&self, placement: &Placement) -> u64 {
        let run = match placement.handle.slot() {
            Some(_) => {
                let head = self.heads[placement.class.index()].lock();
                head.run_of(SubpageKey(placement.owner))
            }
            None => run_of(placement),
        };
        self.state.lock().chunks.id_of(run.chunk)
    }

    pub(super) fn chunk_count(&self) -> usize {
        self.state.lock().chunks.count()
    }

    pub(super) fn idle_bytes(&self) -> usize {
        self.state.lock().chunks.idle_bytes()
    }

    /// Adds the blocks that are out of this arena.
    pub(super) fn count_taken(&self, supply: &Supply, census: &mut Census) {
        let state = self.state.lock();
        let (served, taken) = (state.runs_served, state.runs_taken);
        census.add(Tier::Normal, served, taken, state.run_bytes);
        let classes = supply.classes.shapes().iter().zip(&self.heads);
        for ((shape, head), runs) in classes.zip(&state.subpage_runs) {
            let Some(runs) = runs else { continue };
            let head = head.lock();
            // A subpage's last slot is not free until its run is back in the tree.
            let taken = head.taken + (runs - head.subpage_count());
            census.add(shape.tier, head.served, taken, taken * shape.size);
        }
    }

    pub(super) fn survey(&self) -> ArenaSurvey {
        let state = self.state.lock();
        let in_use = (self.heads.iter().zip(&state.subpage_runs))
            .filter(|(_, runs)| matches!(runs, Some(1..)));
        ArenaSurvey {
            lists: state.chunks.survey(),
            subpages: in_use.map(|(head, _)| head.lock().survey()).collect(),
        }
    }

    /// Holds while no other thread is in the pool.
    #[cfg(all(test, feature = "loom"))]
    pub(super) fn check_invariants(&self) {
        let state = self.state.lock();
        for (head, runs) in self.heads.iter().zip(&state.subpage_runs) {
            let Some(runs) = *runs else { continue };
            let head = head.lock();
            head.check_invariants();
            assert_eq!(head.subpage_count(), runs);
        }
        let lists = state.chunks.survey();
        for (list, chunks) in &lists {
            assert!(chunks.iter().all(|it| list.usages().contains(&it.usage)));
        }
        let listed = lists.iter().map(|(_, chunks)| chunks.len());
        assert_eq!(listed.sum::<usize>(), state.chunks.count());
    }

    fn placement(&self, run: Run, class: Class) -> Placement {
        Placement {
            span: run.span,
            handle: Handle::of_run(run.node),
            owner: run.chunk.0,
            arena: self.id,
            class,
        }
    }
}

fn run_of(placement: &Placement) -> Run {
    Run {
        chunk: ChunkKey(placement.owner),
        node: placement.handle.node(),
        span: placement.span,
    }
}
