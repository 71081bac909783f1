//! Encrypted connections.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, OneOf, Text, YesNo, choice};

section! {
    tls: Tls;

    /// TCP port for TLS; 0 turns it off.
    "tls-port" => port: u16 = "0", Int(0, 65535);
    /// The server's certificate chain, in PEM.
    "tls-cert-file" => cert_file: String = "", Text;
    /// The server's private key, in PEM.
    "tls-key-file" => key_file: String = "", Text;
    /// Passphrase of the server's key.
    "tls-key-file-pass" => key_file_pass: String = "", Text, secret();
    /// Certificate chain for connections to other servers; by default, the server's own.
    "tls-client-cert-file" => client_cert_file: String = "", Text;
    /// Private key for connections to other servers.
    "tls-client-key-file" => client_key_file: String = "", Text;
    /// Passphrase of that key.
    "tls-client-key-file-pass" => client_key_file_pass: String = "", Text, secret();
    /// Certificates of the authorities that peers are checked against.
    "tls-ca-cert-file" => ca_cert_file: String = "", Text;
    /// Folder of such certificates.
    "tls-ca-cert-dir" => ca_cert_dir: String = "", Text;
    /// Whether clients must show a certificate.
    "tls-auth-clients" => auth_clients: ClientCertificates = "yes", OneOf;
    /// Reach the master over TLS.
    "tls-replication" => replication: bool = "no", YesNo;
    /// Run the cluster bus over TLS.
    "tls-cluster" => cluster: bool = "no", YesNo;
    /// Protocol versions to accept: TLSv1.2, TLSv1.3 or both.
    "tls-protocols" => protocols: String = "", Text;
    /// Cipher suites for TLS 1.2, separated by colons.
    "tls-ciphers" => ciphers: String = "", Text;
    /// Cipher suites for TLS 1.3, separated by colons.
    "tls-ciphersuites" => ciphersuites: String = "", Text;
    /// Choose the cipher suite by the server's order rather than the client's.
    "tls-prefer-server-ciphers" => prefer_server_ciphers: bool = "no", YesNo;
    /// Let clients resume earlier sessions.
    "tls-session-caching" => session_caching: bool = "yes", YesNo;
    /// Sessions kept for resuming.
    "tls-session-cache-size" => session_cache_size: usize = "20480", Int(0, INT_MAX);
    /// Seconds that a session can be resumed.
    "tls-session-cache-timeout" => session_cache_timeout: u32 = "300", Int(0, INT_MAX);
    /// TLS connections accepted from one listener before other work gets a turn.
    "max-new-tls-connections-per-cycle" => max_new_connections_per_cycle: usize = "1", Int(1, 1000);
    /// Parameters for Diffie-Hellman key exchange.
    "tls-dh-params-file" => dh_params_file: String = "", Text, inert("only elliptic-curve key exchange is offered");
}

choice!(ClientCertificates { No = "no", Yes = "yes", Optional = "optional" });
