//! Loads the certificates and the key for `mqtts://` and `wss://`.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, Error, InconsistentKeys, RootCertStore};

use crate::model::ConfigError;

/// Reads the certificates in a PEM file. `key` is the configuration's key that names the file.
fn read_certificates(key: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match found {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Err(rustls::pki_types::pem::Error::Io(error)) => {
            Err(ConfigError::at(key, format!("cannot read {}: {error}", path.display())))
        }
        _ => Err(ConfigError::at(key, format!("{} holds no certificate; it must be in PEM form", path.display()))),
    }
}

/// Makes the TLS settings. Without a `ca_file`, the system's certificates are trusted.
pub fn client_config(
    ca_file: Option<&Path>,
    cert_and_key_file: Option<(&Path, &Path)>,
) -> Result<Arc<ClientConfig>, ConfigError> {
    let mut roots = RootCertStore::empty();
    let trusted = match ca_file {
        Some(path) => read_certificates("ca_file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let (added, _ignored) = roots.add_parsable_certificates(trusted);
    if added == 0 {
        return Err(ConfigError::at(
            "url",
            "there is no certificate to trust; install `ca-certificates`, or name a valid one in `ca_file`",
        ));
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in half the time on a Pi")]
    let provider = rustls::crypto::ring::default_provider();
    let keys = provider.key_provider;
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(|error| ConfigError::at("url", error.to_string()))?
        .with_root_certificates(roots);
    let Some((cert_file, key_file)) = cert_and_key_file else {
        return Ok(Arc::new(builder.with_no_client_auth()));
    };
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|_| {
        ConfigError::at("key_file", format!("cannot read an unencrypted PEM private key from {}", key_file.display()))
    })?;
    let key = keys
        .load_private_key(key)
        .map_err(|error| ConfigError::at("key_file", format!("{error}; use an RSA, ECDSA or Ed25519 key")))?;
    let identity = CertifiedKey::new(read_certificates("cert_file", cert_file)?, key);
    // Only a definite mismatch is an error.
    // rustls cannot read a version 1 certificate to compare, but brokers accept one.
    if identity.keys_match() == Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) {
        return Err(ConfigError::at(
            "key_file",
            "it does not go with `cert_file`; give the key that the certificate was made for",
        ));
    }
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))))
}
