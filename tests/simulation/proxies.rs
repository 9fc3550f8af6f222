//! The byte streams of the `io` feature.

use crate::world::{Actor, World};

/// Adds this seed's byte streams. A run has at most 63 actors, and 28 are taken.
pub fn populate(_world: &mut World, _actors: &mut Vec<Box<dyn Actor>>) {}
