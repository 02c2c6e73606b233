//! Certificates, and the handshakes in both directions.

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

pub type Chain = Vec<CertificateDer<'static>>;

#[derive(Clone, Debug)]
pub struct Tls {
    /// Only a handset has none.
    server: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
    /// What every peer's certificate must name, in place of the host that we looked up.
    peer_name: Option<String>,
}

pub fn read_certificates(path: &Path) -> Result<Chain, String> {
    let chain = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Chain, _>>);
    match chain.map_err(|error| format!("cannot read {}: {error}", path.display()))? {
        chain if chain.is_empty() => Err(format!("{} holds no certificate in PEM form", path.display())),
        chain => Ok(chain),
    }
}

pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    match PrivateKeyDer::from_pem_file(path) {
        Err(rustls::pki_types::pem::Error::Io(error)) => {
            Err(format!("cannot read {}: {error}", path.display()))
        }
        // The other errors quote the file.
        key => key.map_err(|_| format!("{} holds no unencrypted private key in PEM form", path.display())),
    }
}

fn roots(authorities: Option<Chain>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        authorities.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    Arc::new(roots)
}

#[allow(deprecated, reason = "the other provider, aws-lc, is a large C library to build")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn client_builder(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots))
}

/// Without `authorities`, the system's are trusted.
pub fn client(authorities: Option<Chain>) -> Result<ClientConfig, String> {
    Ok(client_builder(roots(authorities))?.with_no_client_auth())
}

impl Tls {
    /// The certificate is shown in both directions. Without `authorities`, the system's are trusted.
    pub fn new(
        chain: Chain,
        key: PrivateKeyDer<'static>,
        authorities: Option<Chain>,
        verifies_clients: bool,
    ) -> Result<Self, String> {
        let roots = roots(authorities);
        let verifier = match verifies_clients {
            true => WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
                .build()
                .map_err(|error| error.to_string())?,
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key());
        let client = client_builder(roots)?.with_client_auth_cert(chain, key);
        let (server, client) =
            server.and_then(|server| Ok((server, client?))).map_err(|error| error.to_string())?;
        Ok(Self { server: Some(Arc::new(server)), client: Arc::new(client), peer_name: None })
    }

    pub fn for_handset(authorities: Option<Chain>, server_name: String) -> Result<Self, String> {
        let client = client(authorities)?;
        Ok(Self { server: None, client: Arc::new(client), peer_name: Some(server_name) })
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = self.server.clone().ok_or(io::ErrorKind::Unsupported)?;
        Ok(TlsAcceptor::from(config).accept(stream).await?.into())
    }

    /// The peer's certificate must have `host`, or else its address.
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
