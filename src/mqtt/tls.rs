//! Certificates for `mqtts://` and `wss://`.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::Settings;

fn certificates(key: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, (&'static str, String)> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match found {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Err(rustls::pki_types::pem::Error::Io(error)) => Err((key, format!("cannot read {}: {error}", path.display()))),
        _ => Err((key, format!("{} holds no certificate; it must be in PEM form", path.display()))),
    }
}

pub fn client_config(settings: &Settings) -> Result<Arc<ClientConfig>, (&'static str, String)> {
    let mut roots = RootCertStore::empty();
    let trusted = match &settings.ca_file {
        Some(path) => certificates("ca_file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    if roots.add_parsable_certificates(trusted).0 == 0 {
        return Err((
            "url",
            "there is no certificate to trust; install `ca-certificates`, or set a sound `ca_file`".into(),
        ));
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in half the time on a Pi")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(|error| ("url", error.to_string()))?
        .with_root_certificates(roots);
    let (Some(cert_file), Some(key_file)) = (&settings.cert_file, &settings.key_file) else {
        return Ok(Arc::new(builder.with_no_client_auth()));
    };
    let key = PrivateKeyDer::from_pem_file(key_file)
        .map_err(|_| ("key_file", format!("cannot read an unencrypted PEM private key from {}", key_file.display())))?;
    let config = builder.with_client_auth_cert(certificates("cert_file", cert_file)?, key);
    config.map(Arc::new).map_err(|error| ("key_file", format!("it does not go with `cert_file`: {error}")))
}
