//! Decides whether an offer is signed well enough for an upstream's `signatures` and
//! `trusted_keys`. Nothing here does any I/O.

use super::offer::Offer;
use crate::base::{Error, Result};
use crate::config::{Signatures, Upstream};

/// Whether the real client demands a signature. This applies where the operator has set no rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    /// This kind of package has no signatures, so no rule about them applies.
    NotSupported,
    Optional,
    Required,
}

pub fn check_signature(upstream: &Upstream, signing: Signing, offer: &Offer) -> Result<()> {
    if signing == Signing::NotSupported {
        return Ok(());
    }
    let signers = offer.signers();
    let trusted = &upstream.trusted_keys;
    let is_required = match upstream.signatures {
        Some(rule) => rule == Signatures::Required,
        None => signing == Signing::Required && !offer.imported,
    };
    if signers.is_empty() && (is_required || !trusted.is_empty()) {
        return Err(Error::verification(format!(
            "{} is not signed, and the upstream {} requires a signature; `signatures: if_present` without `trusted_keys` accepts that",
            offer.filename, upstream.name,
        )));
    }
    if !trusted.is_empty() && !signers.iter().any(|signer| trusted.contains(signer)) {
        return Err(Error::verification(format!(
            "{} is signed by {}, but the `trusted_keys` of {} are {}",
            offer.filename,
            signers.join(", "),
            upstream.name,
            trusted.join(", "),
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::verify::Evidence;

    /// Whether an imported offer, an unsigned one, and those signed by keys `A` and `B` pass.
    fn passes(keys: &str, signing: Signing) -> [bool; 4] {
        let config = Config::of_yaml(&format!(
            "contexts: {{default: {{terraform: [{{url: https://a.example, {keys}}}]}}}}"
        ));
        let signed_by = |key: &str| Offer {
            evidence: Some(Evidence { signers: vec![key.repeat(40)], ..Evidence::default() }),
            ..Offer::default()
        };
        let imported = Offer { imported: true, ..Offer::default() };
        [imported, Offer::default(), signed_by("A"), signed_by("B")]
            .map(|offer| check_signature(&config.upstreams[0], signing, &offer).is_ok())
    }

    #[test]
    fn without_a_setting_the_real_clients_rule_applies() {
        assert_eq!(passes("", Signing::Required), [true, false, true, true]);
        assert_eq!(passes("", Signing::Optional), [true; 4]);
    }

    #[test]
    fn the_operators_setting_overrides_it_also_for_imports() {
        assert_eq!(passes("signatures: if_present", Signing::Required), [true; 4]);
        assert_eq!(passes("signatures: required", Signing::Optional), [false, false, true, true]);
    }

    #[test]
    fn a_trusted_key_must_have_signed_wherever_signatures_exist() {
        let keys = format!("signatures: if_present, trusted_keys: [{}]", "A".repeat(40));
        assert_eq!(passes(&keys, Signing::Optional), [false, false, true, false]);
        assert_eq!(passes(&keys, Signing::NotSupported), [true; 4]);
    }
}
