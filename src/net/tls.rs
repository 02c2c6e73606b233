//! Loads certificates and keys, and performs TLS handshakes as a server or as a client.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// A list of certificates: either a certificate chain or a set of trusted authorities.
pub type Chain = Vec<CertificateDer<'static>>;

/// The TLS configuration of one endpoint, for both accepting and opening connections.
#[derive(Clone, Debug)]
pub struct Tls {
    /// The configuration for accepting connections. It is `None` only for a simulated handset, which has no
    /// certificate.
    server: Option<Arc<ServerConfig>>,
    /// The configuration for opening connections.
    client: Arc<ClientConfig>,
    /// If set, the name that every server's certificate must contain, in place of the host that was looked
    /// up.
    peer_name: Option<String>,
}

/// Reads all the certificates in a PEM file. A file without any is an error.
pub fn read_certificates(path: &Path) -> Result<Chain, String> {
    let chain = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Chain, _>>);
    match chain.map_err(|error| format!("cannot read {}: {error}", path.display()))? {
        chain if chain.is_empty() => Err(format!("{} holds no certificate in PEM form", path.display())),
        chain => Ok(chain),
    }
}

/// Reads an unencrypted private key from a PEM file.
pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    match PrivateKeyDer::from_pem_file(path) {
        Err(rustls::pki_types::pem::Error::Io(error)) => {
            Err(format!("cannot read {}: {error}", path.display()))
        }
        // The parser's other errors quote the file, which would leak the key, so their text is replaced.
        key => key.map_err(|_| format!("{} holds no unencrypted private key in PEM form", path.display())),
    }
}

/// Builds a trust store from `authorities`, or from the system's certificates if `authorities` is `None`.
fn roots(authorities: Option<Chain>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        authorities.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    Arc::new(roots)
}

/// Returns the cryptography provider for all TLS in ussid, which is `ring`.
#[allow(deprecated, reason = "the other provider, aws-lc, is a large C library to build")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn client_builder(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots))
}

/// Builds the configuration of a client that presents no certificate. The client trusts `authorities`, or
/// the system's authorities if that is `None`.
pub fn client(authorities: Option<Chain>) -> Result<ClientConfig, String> {
    Ok(client_builder(roots(authorities))?.with_no_client_auth())
}

impl Tls {
    /// Builds the configuration of an endpoint that presents `chain` both as a server and as a client.
    ///
    /// The endpoint trusts `authorities`, or the system's authorities if that is `None`. If
    /// `verifies_clients` is true, every client must present a trusted certificate.
    pub fn new(
        chain: Chain,
        key: PrivateKeyDer<'static>,
        authorities: Option<Chain>,
        verifies_clients: bool,
    ) -> Result<Self, String> {
        let roots = roots(authorities);
        let verifier = if verifies_clients {
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
                .build()
                .map_err(|error| error.to_string())?
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key());
        let client = client_builder(roots)?.with_client_auth_cert(chain, key);
        let server = server.map_err(|error| error.to_string())?;
        let client = client.map_err(|error| error.to_string())?;
        Ok(Self { server: Some(Arc::new(server)), client: Arc::new(client), peer_name: None })
    }

    /// Builds the client-only configuration of a simulated handset, which requires `server_name` in the
    /// server's certificate.
    pub fn for_handset(authorities: Option<Chain>, server_name: String) -> Result<Self, String> {
        let client = client(authorities)?;
        Ok(Self { server: None, client: Arc::new(client), peer_name: Some(server_name) })
    }

    /// Performs the server's side of the handshake on an accepted connection.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = self.server.clone().ok_or(io::ErrorKind::Unsupported)?;
        Ok(TlsAcceptor::from(config).accept(stream).await?.into())
    }

    /// Performs the client's side of the handshake. The server's certificate must contain the configured
    /// `peer_name` if there is one, otherwise `host`, otherwise `address`.
    pub async fn connect(
        &self,
        stream: TcpStream,
        host: Option<String>,
        address: IpAddr,
    ) -> io::Result<TlsStream<TcpStream>> {
        let name = self
            .peer_name
            .clone()
            .or(host)
            .map_or(Ok(address.into()), ServerName::try_from)
            .map_err(io::Error::other)?;
        Ok(TlsConnector::from(self.client.clone()).connect(name, stream).await?.into())
    }
}
