//! Why a pool could not be built.

use std::{error, fmt};

/// A [`PoolBuilder`](crate::PoolBuilder) setting is not valid. The message names the setting,
/// its value and what is allowed.
///
/// ```
/// let error = pooled_bytes::Pool::builder().max_order(15).build().unwrap_err();
/// assert_eq!(error.to_string(), "invalid max_order 15: it must be from 0 to 14");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    setting: &'static str,
    message: String,
}

impl ConfigError {
    pub(super) fn new(setting: &'static str, message: String) -> Self {
        Self { setting, message }
    }

    /// Fails unless the setting `is_valid`.
    pub(super) fn check(
        setting: &'static str,
        value: impl fmt::Display,
        is_valid: bool,
        allowed: fmt::Arguments<'_>,
    ) -> Result<(), Self> {
        if is_valid {
            return Ok(());
        }
        let message = format!("invalid {setting} {value}: it must be {allowed}");
        Err(Self::new(setting, message))
    }

    /// The name of the builder method at fault.
    pub fn setting(&self) -> &'static str {
        self.setting
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl error::Error for ConfigError {}
