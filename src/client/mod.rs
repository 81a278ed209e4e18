//! The program that runs as the user: it reads projects and the user's own set-up, works out what
//! they need, and wraps commands. Only `cli` imports it.

pub mod exec;
pub mod plan;
pub mod project;
pub mod shim;
pub mod user;
