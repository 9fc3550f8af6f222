//! The pool as its users see it: settings, trimming and metrics.

#![forbid(unsafe_code)]

mod builder;
mod config_error;
mod handle;
mod metrics;
mod report;
mod settings;
mod usage;

pub use builder::PoolBuilder;
pub use config_error::ConfigError;
pub use handle::Pool;
pub use metrics::{
    ArenaMetrics, ChunkListMetrics, ChunkMetrics, Metrics, SiteMetrics, SubpageMetrics,
};
pub use settings::OverLimit;
pub use usage::Usage;
