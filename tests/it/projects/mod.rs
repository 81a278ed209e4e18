//! What `prefetch` and `export` read from a project's files.

mod not_mirrored;
