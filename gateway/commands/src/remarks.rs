//! What `status` and `top` point out when a gateway does less than its settings suggest.

use crateway::Board;
use crateway_core::status::{LinkMode, Status};
use crateway_queue::handshake::MAX_WORKERS;

/// With fewer boards for each worker, chance alone makes their shares uneven.
const FEWEST_FOR_EACH_WORKER: usize = 4;

pub fn on_sockets(status: &Status) -> Option<String> {
    let has_xdp = status.interfaces.iter().any(|interface| interface.link != LinkMode::Socket);
    let count = status.boards.iter().filter(|board| board.link == Some(LinkMode::Socket) && !board.unused).count();
    let cause = "their route is by another interface, such as a bridge, a bond or a VLAN";
    (has_xdp && count > 0).then(|| format!("{count} boards use kernel sockets, not AF_XDP: {cause}"))
}

/// A board's address decides its worker, and released clients compute that too. So only their number can change.
pub fn on_workers(status: &Status) -> Option<String> {
    let used = status.boards.iter().filter(|board| !board.unused);
    let boards: Vec<_> = used.filter_map(|board| Some(Board::new(&board.uri).ok()?.target().endpoint)).collect();
    let most_with = |workers: usize| {
        let mut counts = vec![0; workers];
        for board in &boards {
            counts[board.owner(workers)] += 1;
        }
        counts.into_iter().max().unwrap_or(0)
    };
    let is_even = |&workers: &usize| 2 * most_with(workers) * workers <= 3 * boards.len();
    if boards.len() < FEWEST_FOR_EACH_WORKER * status.workers || is_even(&status.workers) {
        return None;
    }
    let better = (2..=MAX_WORKERS).filter(is_even).min_by_key(|workers| workers.abs_diff(status.workers));
    let advice = better.map(|workers| format!("; {workers} workers would spread them")).unwrap_or_default();
    Some(format!("one worker has {} of the {} boards{advice}", most_with(status.workers), boards.len()))
}
