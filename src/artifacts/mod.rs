//! Artifacts are large, never change, and have a digest: archives, mostly.
//!
//! An [`Artifact`] is an identity and a [`Source`]. The first time that one is opened, a *fill*
//! gets it from its source, verifies it and stores it. Its *pin* then records which bytes those
//! were, and they stay in force whatever upstream says later.

mod alarms;
mod artifact;
mod commits;
mod dependencies;
pub mod evidence;
mod fill;
mod merge;
mod offer;
mod offers;
mod personal;
mod pin;
mod pins;
mod reader;
mod served;
mod service;
mod signatures;
mod sources;
mod spool;
mod stored;

pub use alarms::Alarm;
pub use artifact::{Artifact, Source};
pub use commits::{GitService, LfsFile, ModuleTree, replace_pointer};
pub use offer::{Location, Offer, SourceCommit};
pub use offers::Description;
pub use pin::Pin;
pub use pins::{PinnedVariants, Pins};
pub use reader::ArtifactReader;
pub use service::Artifacts;
pub use signatures::{Signing, check_signature};
pub use spool::{spooled, too_large};
