//! Seeded runs of many streams on a small pool.
