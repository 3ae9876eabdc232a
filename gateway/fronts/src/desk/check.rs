//! Whether boards can be served in the way that a plan names them. No board is sent anything.

use anyhow::Result;
use crateway::Cause;
use crateway::remote::BoardUse;
use crateway_core::config::Config;
use crateway_core::{Handle, Identity};
use crateway_os::netlink::Netlink;
use crateway_proto::target::{Endpoint, Target};

/// For each, why it would be refused.
pub(super) fn faults_in(
    uses: &[BoardUse],
    gateway: &Handle,
    config: &Config,
    client: &Identity,
) -> Result<Vec<Option<String>>> {
    let mut netlink = Netlink::open()?;
    let named: Vec<_> = config.interfaces.iter().filter_map(|name| netlink.interface_named(name).ok()).collect();
    netlink.vrfs =
        named.iter().filter(|interface| interface.is_in_vrf).flat_map(|interface| interface.master).collect();
    let reservations = gateway.reservations();
    let rules = gateway.board_rules();
    let fault_in = |&BoardUse { target, writes, has_chips }: &BoardUse| {
        let settings = rules.settings_for(&target);
        let cause = if !gateway.serves(&target) {
            Cause::NotAllowed
        } else if (writes || has_chips) && !gateway.may_write(client) {
            Cause::ReadOnly
        } else if let Some(held) = reservations.of(&target.endpoint).filter(|it| writes && it.holder != client.user) {
            return Some(format!("{} ({})", Cause::Reserved, held.holder_name));
        } else if has_chips && matches!(target.endpoint, Endpoint::Hub { .. }) && !settings.is_sole_client {
            Cause::GroupBehindHub
        } else if has_chips && !settings.may_drive_masters {
            Cause::ChipWritesUnconfirmed
        } else if let Endpoint::Udp(board) = target.endpoint
            && netlink.route_to(*board.ip()).is_err()
        {
            Cause::NoRoute
        } else {
            return missing_interface(&target);
        };
        Some(cause.to_string())
    };
    Ok(uses.iter().map(fault_in).collect())
}

/// For a board whose URI names an interface that this host does not have.
pub fn missing_interface(board: &Target) -> Option<String> {
    let (Endpoint::Ethernet { interface, .. } | Endpoint::Broadcast { interface, .. }) = board.endpoint else {
        return None;
    };
    let advice = "for a board of another host, add ?via=HOST";
    crateway_os::interface_index(interface.as_str())
        .is_err()
        .then(|| format!("its gateway's host has no interface {:?}; {advice}", interface.as_str()))
}
