//! Where a client's gateway is: behind a socket, or in this process.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crateway_proto::target::Target;
use crateway_queue::handshake::{self, Attachment, request};
use crateway_queue::records::TargetRecord;
use zerocopy::IntoBytes;

use crate::Error;

/// Where a connection comes from, so that another can be made.
#[derive(Clone)]
pub(crate) enum Origin {
    Socket(PathBuf),
    #[cfg(feature = "embed")]
    Inside {
        handle: crateway_core::Handle,
        identity: crateway_core::Identity,
        /// An embedded gateway runs until the last of these is dropped.
        owner: Option<std::sync::Arc<crateway_core::Runtime>>,
    },
}

impl Origin {
    pub fn attach(&self) -> Result<Attachment, Error> {
        match self {
            Origin::Socket(path) => Attachment::request(path).map_err(|error| socket_error(path, error)),
            #[cfg(feature = "embed")]
            Origin::Inside { handle, identity, .. } => Ok(handle.attach(identity.clone())?),
        }
    }

    pub fn trace(&self, boards: &[Target]) -> Result<std::fs::File, Error> {
        let records: Vec<_> = boards.iter().copied().map(TargetRecord::new).collect();
        match self {
            Origin::Socket(path) => open(path, request::TRACE, records.as_bytes()),
            #[cfg(feature = "embed")]
            Origin::Inside { .. } => Err(Error::Input("an embedded gateway has no job socket".to_owned())),
        }
    }

    pub fn status_json(&self) -> Result<String, Error> {
        match self {
            Origin::Socket(path) => {
                let mut json = String::new();
                open(path, request::STATUS, &[])?.read_to_string(&mut json)?;
                Ok(json)
            }
            #[cfg(feature = "embed")]
            Origin::Inside { handle, .. } => Ok(handle.status()?.to_json()),
        }
    }
}

/// Tries `$CRATEWAY_SOCKET`, or else each default path until one has a gateway.
pub(crate) fn at_default_socket<T>(attempt: impl Fn(&Path) -> Result<T, Error>) -> Result<T, Error> {
    if let Some(path) = std::env::var_os(handshake::SOCKET_VARIABLE).filter(|path| !path.is_empty()) {
        return attempt(path.as_ref());
    }
    let mut last = Err(Error::Disconnected);
    for path in crateway_queue::socket_paths::for_clients() {
        last = attempt(&path);
        if !matches!(last, Err(Error::NoGateway(_))) {
            break;
        }
    }
    last
}

/// Makes a request that is answered with something to read.
fn open(socket: &Path, kind: u32, body: &[u8]) -> Result<std::fs::File, Error> {
    let answer = handshake::ask(socket, kind, body).map_err(|error| socket_error(socket, error))?;
    Ok(answer.descriptors.into_iter().next().ok_or(Error::Disconnected)?.into())
}

pub(crate) fn socket_error(path: &Path, error: io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => return Error::NoGateway(path.to_owned()),
        io::ErrorKind::PermissionDenied => "; it is open to its owner, and to the group that `socket_group` names",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot use the gateway at {}: {error}{advice}", path.display())).into()
}
