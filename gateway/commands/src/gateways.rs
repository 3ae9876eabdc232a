//! `--gateway`: the gateways that a command looks at.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use crateway::remote::Desk;
use crateway::{Board, Connections, GatewayAddress};
use crateway_core::status::Status;

use crate::exit::{bad_input, note};
use crate::session;

#[derive(Args)]
pub struct Gateways {
    /// The gateway on another host; may be repeated. `all` is every gateway of the connection file
    #[arg(long = "gateway", value_name = "HOST[:PORT]")]
    names: Vec<String>,
}

impl Gateways {
    /// True if the output is to name each gateway, however many there turn out to be.
    pub fn may_be_several(&self) -> bool {
        self.names.len() > 1 || self.names.iter().any(|name| name == "all")
    }

    /// Each once. Without the flag, it is this host's.
    pub fn desks(&self, connections: Option<&Path>, socket: Option<&Path>) -> Result<Vec<Desk>> {
        let local = Desk::Local(socket.map(Path::to_owned));
        let mut desks = Vec::new();
        for name in &self.names {
            if name != "all" {
                let address: GatewayAddress =
                    name.parse().map_err(|cause| bad_input(format!("--gateway {name:?}: {cause}")))?;
                desks.push(Desk::Remote(address, None));
                continue;
            }
            let file = connections.ok_or_else(|| bad_input("--gateway all needs --connections FILE"))?;
            for device in Connections::load(file)?.devices() {
                match Board::new(device.uri()) {
                    Ok(board) => desks.push(Desk::of(&board).unwrap_or(local.clone())),
                    Err(error) => note(format_args!("{:?} is left out: {error}", device.id())),
                }
            }
        }
        let mut seen = std::collections::HashSet::new();
        desks.retain(|desk| {
            seen.insert(if let Desk::Remote(address, _) = desk { Some(address.socket()) } else { None })
        });
        Ok(if desks.is_empty() { vec![local] } else { desks })
    }

    /// Each board goes to the gateway that its URI names. One whose URI names none goes to all of [`Gateways::desks`].
    pub fn share_out<'b>(
        &self,
        boards: &'b [Board],
        connections: Option<&Path>,
        socket: Option<&Path>,
    ) -> Result<Vec<(Desk, Vec<&'b Board>)>> {
        let (named, others): (Vec<_>, Vec<_>) = boards.iter().partition(|board| board.gateway().is_some());
        let mut shares = Vec::new();
        if !others.is_empty() {
            let is_all = self.names.iter().any(|name| name == "all");
            let desks =
                if is_all { vec![Desk::Local(socket.map(Path::to_owned))] } else { self.desks(connections, socket)? };
            shares.extend(desks.into_iter().map(|desk| (desk, others.clone())));
        }
        if !named.is_empty() {
            shares.extend(session::connect_for(socket, named.iter().copied())?.by_desk(named)?);
        }
        Ok(shares)
    }
}

/// For a column or a key.
pub fn short_name(desk: &Desk) -> String {
    match desk {
        Desk::Local(_) => "local".to_owned(),
        Desk::Remote(address, _) => address.to_string(),
    }
}

pub fn status_of(desk: &Desk) -> Result<Status> {
    Ok(serde_json::from_str(&desk.status_json()?)?)
}

/// On all at once, so that the time of one that is down is not added to the others'.
pub fn ask_each<D: Sync, T: Send>(desks: &[D], ask: impl Fn(&D) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = desks.iter().map(|desk| scope.spawn(|| ask(desk))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
