//! The two traits that a codec implements.

mod decoder;
mod encoder;

pub use decoder::{CrateOnly, Decoder};
pub use encoder::Encoder;
