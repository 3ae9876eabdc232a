//! Asking an IPbus 2.0 board about itself, from a socket of our own. Nothing sent here has work in it, or
//! takes a packet id from a sound board, so the gateway's clients are not disturbed.

use std::net::{SocketAddrV4, UdpSocket};
use std::time::Duration;

use anyhow::{Result, bail};
use crateway_proto::ipbus2::wire::{self, Status};
use crateway_proto::words::ByteOrder;

const TRIES: usize = 5;
const REPLY_TIME: Duration = Duration::from_millis(60);

struct Board(UdpSocket);

impl Board {
    fn ask(&self, request: &[u8]) -> Option<Vec<u8>> {
        let mut reply = vec![0; 9000];
        let length = self.0.send(request).and_then(|_| self.0.recv(&mut reply)).ok()?;
        Some(reply[..length].to_vec())
    }

    fn insist(&self, request: &[u8]) -> Option<Vec<u8>> {
        (0..TRIES).find_map(|_| self.ask(request))
    }

    fn status(&self) -> Option<Status> {
        (0..TRIES).find_map(|_| Status::parse(&self.ask(&wire::STATUS_REQUEST)?))
    }
}

/// `round_trip` is None if the gateway could not open the board. `duplicates` gives the gateway's count of replies that it had already.
pub fn survey(
    address: SocketAddrV4,
    round_trip: Option<Duration>,
    duplicates: impl Fn() -> Option<u64>,
    lines: &mut Vec<String>,
) -> Result<()> {
    let board = Board(UdpSocket::bind("0.0.0.0:0")?);
    let is_open = round_trip.is_some();
    let reply_time = REPLY_TIME.max(3 * round_trip.unwrap_or_default());
    board.0.connect(address).and(board.0.set_read_timeout(Some(reply_time)))?;
    let Some(status) = board.status() else {
        if !is_open {
            return without_status(&board);
        }
        if board.insist(&wire::empty_read(0, 0, ByteOrder::Little)).is_none() {
            bail!("the board answers the gateway, but not this command; is there a firewall?");
        }
        lines.push(
            "no usable status: it is served with packet_ids = false, so a lost packet is not repaired".to_owned(),
        );
        return Ok(());
    };
    lines.push(format!(
        "MTU: {} bytes, so packets of up to {} where the path allows",
        status.mtu,
        status.max_payload()
    ));
    if status.is_mtu_doubtful() {
        lines.push("  -> that is less than uHAL sends; its packets are passed on all the same".to_owned());
    }
    lines.push(format!("buffers: {}", status.buffers));
    lines.push(format!("next packet id: {}", status.expected_id));
    lines.push(format!("traffic history, oldest first: {}", status.history_in_words().join(", ")));
    let ids = |headers: [[u8; 4]; 4]| {
        headers.iter().filter_map(|header| Some(wire::parse_control_header(header)?.1)).collect::<Vec<_>>()
    };
    lines.push(format!("last packets received: {:?}, answered: {:?}", ids(status.received), ids(status.sent)));
    if ids(status.received).contains(&0) {
        lines.push("  -> id 0 shows a client that bypasses the gateway, such as uHAL with an ipbusudp URI".to_owned());
    }
    match is_open.then(|| has_resend(&board, &status, duplicates)).flatten() {
        Some(true) if runs_any_id(&board, &status) => bail!(
            "missing: the check of packet ids. The board runs a packet whatever its id, so after a lost request it \
             can run writes out of order or twice"
        ),
        Some(true) => lines.push("missing features: none".to_owned()),
        Some(false) => bail!(
            "missing: resend. The board does not send a reply again when asked, so after a lost reply its job is unknown"
        ),
        None => lines.push("resend was not tried, because the board is busy or not open".to_owned()),
    }
    Ok(())
}

/// None for a busy board: a resend there could destroy another reply.
fn has_resend(board: &Board, status: &Status, duplicates: impl Fn() -> Option<u64>) -> Option<bool> {
    let last_id = id_before(status.expected_id);
    let before = duplicates()?;
    for _ in 0..TRIES {
        std::thread::sleep(Duration::from_millis(5));
        board.status().filter(|now| now.expected_id == status.expected_id)?;
        // The reference firmware sends the copy to whoever made the request, which was the gateway.
        let copy = board.ask(&wire::resend_request(last_id)).and_then(|reply| wire::parse_control_header(&reply));
        if copy.is_some_and(|(_, id)| id == last_id) || duplicates()? > before {
            return Some(true);
        }
    }
    Some(false)
}

/// A sound board drops an empty read whose id is far from the one that it expects.
fn runs_any_id(board: &Board, status: &Status) -> bool {
    let far_id = status.expected_id.wrapping_add(0x8000).max(2);
    let is_answered = |id| {
        let reply = board.ask(&wire::empty_read(id, 0, ByteOrder::Little));
        reply.and_then(|reply| wire::parse_control_header(&reply)).is_some_and(|(_, answered)| answered == id)
    };
    let runs_any = is_answered(far_id) || is_answered(far_id);
    if runs_any {
        // It now counts on from there. This puts it back where the gateway left it.
        is_answered(id_before(status.expected_id));
    }
    runs_any
}

fn id_before(id: u16) -> u16 {
    if id == 1 { u16::MAX } else { id - 1 }
}

fn without_status(board: &Board) -> Result<()> {
    const ADVICE: &str = "To serve it all the same, set packet_ids = false";
    if let Some(reply) = board.insist(&wire::STATUS_REQUEST) {
        bail!(
            "missing: a valid status reply. It must have 64 big-endian bytes, with an MTU, buffers and a next id; this one has {} bytes. {ADVICE}",
            reply.len()
        );
    }
    if board.insist(&wire::empty_read(0, 0, ByteOrder::Little)).is_some() {
        bail!(
            "missing: status. The board answers control packets and no status request, so resend cannot be tried. {ADVICE}"
        );
    }
    Ok(())
}
