//! Keys, and the hashes by which peers know them.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use crate::Error;

/// A private key, which proves who an endpoint is.
#[derive(Clone)]
pub struct Identity {
    pkcs8: Arc<[u8]>,
    key: Arc<CertifiedKey>,
    fingerprint: Fingerprint,
}

impl Identity {
    /// Makes a new Ed25519 key.
    pub fn generate() -> Result<Self, Error> {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).map_err(bad_key)?;
        Self::from_pkcs8(pair.serialized_der())
    }

    /// Reads a key that [`to_pkcs8`](Self::to_pkcs8) gave.
    pub fn from_pkcs8(der: &[u8]) -> Result<Self, Error> {
        let signer = rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(der))
            .map_err(|_| bad_key("not an Ed25519 key in PKCS #8 form"))?;
        let public = signer.public_key().ok_or_else(|| bad_key("it has no public half"))?.to_vec();
        Ok(Self {
            pkcs8: der.into(),
            fingerprint: Fingerprint::of(&public),
            key: Arc::new(CertifiedKey::new(vec![CertificateDer::from(public)], signer)),
        })
    }

    /// The secret itself, as PKCS #8 DER. Store it where only its owner can read.
    pub fn to_pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    /// The name by which peers know this key.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub(crate) fn key(&self) -> Arc<CertifiedKey> {
        Arc::clone(&self.key)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("fingerprint", &self.fingerprint).finish_non_exhaustive()
    }
}

fn bad_key(cause: impl fmt::Display) -> Error {
    Error::BadKey(cause.to_string())
}

/// The BLAKE3 hash of a public key. It displays as 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    /// The inverse of [`as_bytes`](Self::as_bytes).
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The hash itself.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub(crate) fn of(subject_public_key_info: &[u8]) -> Self {
        Self(blake3::hash(subject_public_key_info).into())
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fingerprint({self})")
    }
}
