//! For `configure --dry-run`: whether each board of a plan can be reached in the way that it is named.

use std::path::Path;

use anyhow::Result;
use crateway::remote::{BoardUse, Desk, Request};
use crateway::{Board, Cause, Error, Gateway};
use crateway_fronts::desk::check::missing_interface;
use crateway_plan::Plan;

use crate::gateways::ask_each;
use crate::session;

/// A request has a limit on its length.
const BOARDS_AT_ONCE: usize = 1024;

/// It asks the gateways, and touches no register. Returns each board that could not be served, with the reason.
pub fn faults_of<'p>(plan: &'p Plan, socket: Option<&Path>) -> Result<Vec<(&'p Board, String)>> {
    let mut gateway = session::connect(socket).or_else(|_| Gateway::for_other_hosts())?;
    let own_desk = gateway.has_own_gateway().then(|| Desk::Local(socket.map(Path::to_owned)));
    let uses = plan.uses();
    let shares = gateway.by_desk(plan.boards())?;
    let faults = ask_each(&shares, |(desk, boards)| {
        let uses: Vec<_> = boards.iter().map(|board| uses[board.name()].clone()).collect();
        let asked = match desk {
            // No daemon runs here, so a real run would embed a gateway. That needs only the interface.
            Desk::Local(_) if own_desk.is_none() => Ok(uses.iter().map(|it| missing_interface(&it.target)).collect()),
            _ => ask(desk, &uses),
        };
        asked.unwrap_or_else(|error| {
            if Desk::is_other_hub(&error) {
                return faults_behind_hub(boards, uses, own_desk.as_ref(), &error);
            }
            vec![Some(error.to_string()); boards.len()]
        })
    });
    let boards = shares.into_iter().flat_map(|(_, boards)| boards);
    Ok(boards.zip(faults.into_iter().flatten()).filter_map(|(board, fault)| Some((board, fault?))).collect())
}

fn ask(desk: &Desk, uses: &[BoardUse]) -> Result<Vec<Option<String>>, Error> {
    let mut faults = Vec::new();
    for uses in uses.chunks(BOARDS_AT_ONCE) {
        let mut answer: Vec<Option<String>> = desk.ask_for(Request::Check(uses.to_vec()))?;
        answer.resize(uses.len(), Some(format!("{desk} has not said")));
        faults.append(&mut answer);
    }
    Ok(faults)
}

/// For boards behind another kind of hub. This host's gateway makes their packets, and so its settings decide.
fn faults_behind_hub(
    boards: &[&Board],
    mut uses: Vec<BoardUse>,
    own_desk: Option<&Desk>,
    other_hub: &Error,
) -> Vec<Option<String>> {
    for (used, board) in uses.iter_mut().zip(boards) {
        used.target = board.target();
    }
    let by_default = || uses.iter().map(|it| it.has_chips.then(|| Cause::GroupBehindHub.to_string())).collect();
    let faults: Vec<_> = own_desk.and_then(|desk| ask(desk, &uses).ok()).unwrap_or_else(by_default);
    let with_via = |(board, fault): (&&Board, _)| {
        if board.is_behind_hub() { fault } else { Some(format!("{other_hub}, and cannot follow a via")) }
    };
    boards.iter().zip(faults).map(with_via).collect()
}
