//! Who may connect: anybody on loopback, or only clients with trusted certificates.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use crateway::Error;
use crateway_text::printable;
use opcua::crypto::{CertificateStore, X509Data};
use opcua::server::{ANONYMOUS_USER_TOKEN_ID, ServerBuilder, ServerEndpoint};

const NAME: &str = "Crateway";
const CERTIFICATE_DAYS: u32 = 3650;
/// Strangers must not fill the disk.
const MAX_REJECTED: usize = 100;
const LOOK_AT_REJECTED_EVERY: Duration = Duration::from_secs(1);

/// A server that has its identity and its endpoints.
pub fn endpoints(listen: SocketAddr, certificates: Option<&Path>) -> Result<ServerBuilder> {
    let host_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let host = match listen {
        _ if listen.ip().is_unspecified() => host_name.clone(),
        SocketAddr::V4(address) => address.ip().to_string(),
        SocketAddr::V6(address) => format!("[{}]", address.ip()),
    };
    let application = format!("urn:{host_name}:crateway-opcua");
    let builder = ServerBuilder::new()
        .application_name(NAME)
        .application_uri(&application)
        .product_uri("urn:crateway-opcua")
        .host(&host)
        .port(listen.port())
        .discovery_urls(vec![format!("opc.tcp://{host}:{}/", listen.port())]);
    // The certificate says who the client is, so it needs no user name.
    let users = [ANONYMOUS_USER_TOKEN_ID.to_owned()];
    let Some(folder) = certificates else {
        if !listen.ip().is_loopback() {
            let cause =
                format!("{listen} is beyond loopback, where sessions must be encrypted; give --certificates FOLDER");
            return Err(Error::Input(cause).into());
        }
        // The library would otherwise make folders for certificates in the working directory.
        return Ok(builder.pki_dir("/dev/null").add_endpoint("plain", ServerEndpoint::new_none("/", &users)));
    };
    prepare(folder, [&application, &host_name, &host])?;
    Ok(builder
        .pki_dir(folder)
        .trust_client_certs(false)
        .check_cert_time(true)
        .add_endpoint("basic256sha256", ServerEndpoint::new_basic256sha256_sign_encrypt("/", &users))
        .add_endpoint("aes128", ServerEndpoint::new_aes128_sha256_rsaoaep_sign_encrypt("/", &users))
        .add_endpoint("aes256", ServerEndpoint::new_aes256_sha256_rsapss_sign_encrypt("/", &users)))
}

/// Makes the folders, and a certificate of the server's own if it has none. The first of `names` is the application's.
fn prepare(folder: &Path, names: [&str; 3]) -> Result<()> {
    for (name, mode) in [("own", 0o755), ("trusted", 0o755), ("rejected", 0o755), ("private", 0o700)] {
        let path = folder.join(name);
        fs::create_dir_all(folder)
            .and_then(|()| DirBuilder::new().recursive(true).mode(mode).create(&path))
            .with_context(|| format!("cannot make {}", path.display()))?;
    }
    let store = CertificateStore::new(folder);
    let key = store.own_private_key_path();
    if !store.own_certificate_path().exists() && !key.exists() {
        let mut alt_host_names = X509Data::alt_host_names(names[0], None, false, false, false);
        for name in &names[1..] {
            alt_host_names.add_address(name.trim_matches(['[', ']']));
        }
        let subject = X509Data {
            key_size: 2048,
            common_name: NAME.to_owned(),
            organization: NAME.to_owned(),
            organizational_unit: String::new(),
            country: String::new(),
            state: String::new(),
            alt_host_names,
            certificate_duration_days: CERTIFICATE_DAYS,
        };
        store.create_and_store_application_instance_cert(&subject, false).map_err(anyhow::Error::msg)?;
        fs::set_permissions(&key, Permissions::from_mode(0o600))?;
    }
    store.read_own_cert().map_err(Error::Input)?;
    store.read_own_pkey().map_err(Error::Input)?;
    Ok(())
}

/// Tells of each certificate that is turned away, and keeps only the latest.
pub fn watch_rejected(folder: &Path) {
    let mut known = HashSet::new();
    loop {
        let entries = fs::read_dir(folder.join("rejected")).into_iter().flatten().flatten();
        let mut files: Vec<_> =
            entries.map(|it| (it.metadata().and_then(|it| it.modified()).ok(), it.path())).collect();
        files.sort();
        let surplus = files.len().saturating_sub(MAX_REJECTED);
        for (_, path) in files.drain(..surplus) {
            let _ = fs::remove_file(path);
        }
        for (_, path) in files.iter().filter(|(_, path)| !known.contains(path)) {
            let path = path.to_string_lossy();
            eprintln!("crateway-opcua: a client was turned away; to trust it, move {} to trusted", printable(&path));
        }
        known = files.into_iter().map(|(_, path)| path).collect();
        std::thread::sleep(LOOK_AT_REJECTED_EVERY);
    }
}
