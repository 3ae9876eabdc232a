//! Where a client's own gateway is: behind a socket, or in this process.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crateway_queue::handshake::{self, ANSWER_TIMEOUT, Attachment, Introduction};

use crate::Error;

/// Where a connection comes from, so that another can be made.
#[derive(Clone)]
pub(crate) enum Origin {
    Socket {
        path: PathBuf,
        introduction: Introduction,
        /// For the greeting.
        patience: Duration,
    },
    /// No daemon was running at any default path. One may start yet.
    AnyDaemon,
    #[cfg(feature = "embed")]
    Inside {
        handle: crateway_core::Handle,
        identity: crateway_core::Identity,
        /// An embedded gateway runs until the last of these is dropped.
        owner: Option<std::sync::Arc<crateway_core::Runtime>>,
    },
    /// Its one transport was given to it.
    Nowhere,
}

impl Origin {
    /// Starts a gateway in this process.
    #[cfg(feature = "embed")]
    pub fn embedded(config: crateway_core::config::Config) -> Result<Origin, Error> {
        use crateway_core::StartError;
        let core = crateway_core::Runtime::start(config).map_err(|error| match error {
            StartError::Settings(fault) => Error::Input(fault),
            StartError::File(fault) => Error::File(fault),
            StartError::Interface { ref cause, .. } | StartError::System { ref cause, .. } => {
                io::Error::new(cause.kind(), error.to_string()).into()
            }
        })?;
        Ok(Origin::Inside { handle: core.handle().clone(), identity: "embedded".into(), owner: Some(core.into()) })
    }

    pub fn socket(path: &Path) -> Origin {
        Origin::Socket {
            path: path.to_owned(),
            introduction: Introduction::of_this_program(),
            patience: ANSWER_TIMEOUT,
        }
    }

    /// It waits no longer than `most` for a daemon's greeting.
    pub fn attach(&self, most: Duration) -> Result<Attachment, Error> {
        match self {
            Origin::Socket { path, introduction, patience } => {
                Attachment::request_as(path, introduction, most.min(*patience))
                    .map_err(|error| socket_error(path, error))
            }
            Origin::AnyDaemon => at_default_socket(|path| Origin::socket(path).attach(most)),
            #[cfg(feature = "embed")]
            Origin::Inside { handle, identity, .. } => Ok(handle.attach(identity.clone())?),
            Origin::Nowhere => Err(Error::Disconnected),
        }
    }

    /// Another daemon may take the place of one that has gone, and a forked child can reach it too.
    pub fn is_daemon(&self) -> bool {
        matches!(self, Origin::Socket { .. } | Origin::AnyDaemon)
    }

    /// False for a front, whose clients must not get the gateway's own rights on another host.
    pub fn may_call_other_hosts(&self) -> bool {
        #[cfg(feature = "embed")]
        if let Origin::Inside { owner, .. } = self {
            return owner.is_some();
        }
        self.is_daemon()
    }

    /// Only uHAL's own timeouts decide how long it waits for a gateway that hangs.
    pub fn is_uhal(&self) -> bool {
        matches!(self, Origin::Socket { introduction, .. } if introduction.port_address.is_some())
    }
}

pub(crate) fn named_socket() -> Option<PathBuf> {
    std::env::var_os(handshake::SOCKET_VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// Tries `$CRATEWAY_SOCKET`, or else each default path until one has a gateway.
pub(crate) fn at_default_socket<T>(attempt: impl Fn(&Path) -> Result<T, Error>) -> Result<T, Error> {
    if let Some(path) = named_socket() {
        return attempt(&path);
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

pub(crate) fn socket_error(path: &Path, error: io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => return Error::NoGateway(path.to_owned()),
        io::ErrorKind::PermissionDenied => "; it is open to its owner, and to the group that `socket_group` names",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot use the gateway at {}: {error}{advice}", path.display())).into()
}
