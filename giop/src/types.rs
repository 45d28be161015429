//! The types of the values that each operation returns.

use std::collections::HashSet;

/// What IDL says about the replies to each operation.
#[derive(Clone, Debug, Default)]
pub struct Types {
    operations: HashSet<Vec<u8>>,
}

impl Types {
    /// Whether replies to `operation` can be compared by value.
    pub fn knows(&self, operation: impl AsRef<[u8]>) -> bool {
        self.operations.contains(operation.as_ref())
    }
}
