//! The settings that only the daemon has: its metrics, journal, TLS and fronts. They share a file with the core's.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crateway::FileError;
use crateway_core::config::{Config, Within};
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct DaemonSettings {
    pub metrics: Option<SocketAddr>,
    pub journal: Option<PathBuf>,
    /// Zero switches the journal off.
    pub journal_mib: Option<Within<0, 1_000_000>>,
    pub tls: Option<TlsSettings>,
    #[serde(rename = "front")]
    pub fronts: Vec<FrontSettings>,
}

impl DaemonSettings {
    /// Both parts of a file. Its paths are relative to it.
    pub fn load(path: &Path) -> Result<(Config, DaemonSettings), FileError> {
        let (config, mut settings) = Config::load_with::<DaemonSettings>(path)?;
        let mut paths = Vec::from_iter(&mut settings.journal);
        if let Some(tls) = &mut settings.tls {
            paths.extend([&mut tls.certificate, &mut tls.key, &mut tls.client_ca]);
        }
        for front in &mut settings.fronts {
            if let FrontKind::E2busZmq(zmq) = &mut front.kind {
                paths.extend(zmq.curve_secret_key.iter_mut().chain(&mut zmq.curve_client_keys));
            }
        }
        for relative in paths {
            *relative = path.with_file_name(&*relative);
        }
        Ok((config, settings))
    }
}

/// Mutual TLS. The files are PEM.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Clients need a certificate that one of these authorities has signed.
    pub client_ca: PathBuf,
    /// A second ControlHub port, behind TLS.
    pub listen: Option<SocketAddr>,
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "Section")]
pub struct FrontSettings {
    pub board: String,
    pub listen: String,
    pub kind: FrontKind,
}

#[derive(Debug)]
pub enum FrontKind {
    E2busZmq(ZmqSettings),
    /// With `udp`, it also serves the UDP port of the same number.
    Etherbone {
        tls: bool,
        udp: bool,
    },
    /// wishbone-bridge would take the greeting for data.
    Litex {
        tls: bool,
        greeting: bool,
    },
}

#[derive(Debug)]
pub struct ZmqSettings {
    /// Where to publish interrupts.
    pub interrupts: Option<String>,
    /// A file with the server's secret key, in Z85.
    pub curve_secret_key: Option<PathBuf>,
    /// A file with the public keys of the only clients to admit, one on each line.
    pub curve_client_keys: Option<PathBuf>,
}

/// A `[[front]]` as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    kind: KindName,
    board: String,
    listen: Option<String>,
    #[serde(default)]
    tls: bool,
    interrupts: Option<String>,
    curve_secret_key: Option<PathBuf>,
    curve_client_keys: Option<PathBuf>,
    greeting: Option<bool>,
    udp: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum KindName {
    E2busZmq,
    Etherbone,
    Litex,
}

impl TryFrom<Section> for FrontSettings {
    type Error = String;

    fn try_from(section: Section) -> Result<FrontSettings, String> {
        let Section { kind, board, listen, tls, interrupts, curve_secret_key, curve_client_keys, greeting, udp } =
            section;
        let is_zmq = kind == KindName::E2busZmq;
        for (key, is_given, is_allowed) in [
            ("interrupts", interrupts.is_some(), is_zmq),
            ("curve_secret_key", curve_secret_key.is_some(), is_zmq),
            ("curve_client_keys", curve_client_keys.is_some(), is_zmq),
            ("greeting", greeting.is_some(), kind == KindName::Litex),
            // UDP would let in clients that TLS keeps out.
            ("udp", udp == Some(true), kind == KindName::Etherbone && !tls),
            ("tls", tls, !is_zmq),
        ] {
            if is_given && !is_allowed {
                return Err(format!("{key} does not go with this kind of front"));
            }
        }
        // By default each is on loopback, at the port that its clients expect.
        let (kind, usual_place) = match kind {
            KindName::E2busZmq => (
                FrontKind::E2busZmq(ZmqSettings { interrupts, curve_secret_key, curve_client_keys }),
                "tcp://127.0.0.1:56789",
            ),
            KindName::Etherbone => (FrontKind::Etherbone { tls, udp: udp.unwrap_or(!tls) }, "127.0.0.1:60368"),
            KindName::Litex => (FrontKind::Litex { tls, greeting: greeting.unwrap_or(true) }, "127.0.0.1:1234"),
        };
        Ok(FrontSettings { board, listen: listen.unwrap_or(usual_place.to_owned()), kind })
    }
}
