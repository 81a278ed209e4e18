//! The two ways in which a store is used.

/// Who has opened the store, which decides what happens when the bucket is slow or down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreMode {
    /// A server goes on without the bucket, since its clients have deadlines.
    Server,
    /// A command waits and reports failures, since a partial view makes a wrong listing or bundle.
    Command,
}
