//! The promises whose tests for registries need a file or a JSON document for each release, held
//! against repositories. A repository has no signed links, ranges, digests or JSON to get wrong.

mod access;
mod fills;
mod pins;
