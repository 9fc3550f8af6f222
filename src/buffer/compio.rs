//! The buffer traits of compio.
