//! Telling systemd how the service fares, and leaving descriptors with it across a restart.

use std::collections::BTreeMap;
use std::io;

use crateway_core::inheritance::Inheritance;
use sd_notify::NotifyState;
use tracing::warn;

pub fn is_supervising() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn tell(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        warn!("cannot notify systemd: {error}");
    }
}

/// Each descriptor is named by its place, since systemd keeps no order.
pub fn store(inheritance: &Inheritance) -> io::Result<()> {
    inheritance.pack(|descriptors| {
        for (place, &descriptor) in descriptors.iter().enumerate() {
            // Otherwise systemd would drop a connection whose client closes it meanwhile.
            let state =
                [NotifyState::FdStore, NotifyState::FdName(&place.to_string()), NotifyState::Custom("FDPOLL=0")];
            sd_notify::notify_with_fds(&state, &[descriptor])?;
        }
        Ok(())
    })
}

/// Call it before any thread starts. systemd's own copies are removed, or no connection would ever close.
pub fn take_stored() -> io::Result<Inheritance> {
    let mut by_place = BTreeMap::new();
    for (number, name) in sd_notify::listen_fds_with_names()? {
        let descriptor = crateway_os::own_inherited(number)?;
        sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(&name)])?;
        if let Ok(place) = name.parse::<usize>() {
            by_place.insert(place, descriptor);
        }
    }
    if by_place.is_empty() {
        return Ok(Inheritance::default());
    }
    Inheritance::unpack(by_place.into_values().collect())
}
