//! A client of the ControlHub port, with one IPbus 2.0 packet in each chunk.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use crateway::{Cause, Outcome};
use crateway_core::Handle;

use super::work::{Kind, Told, Work};
use crate::hub_client::{chunk, packet};

/// A simulated uHAL on the ControlHub port.
pub struct PortClient {
    stream: UnixStream,
    received: Vec<u8>,
    pub open: VecDeque<usize>,
}

impl PortClient {
    pub fn connect(gateway: &Handle, port: u16) -> Result<PortClient> {
        let (stream, theirs) = UnixStream::pair()?;
        stream.set_nonblocking(true)?;
        gateway.serve_connection(theirs.into(), (Ipv4Addr::LOCALHOST, port).into(), Default::default())?;
        Ok(PortClient { stream, received: Vec::new(), open: VecDeque::new() })
    }

    pub fn submit(&mut self, index: usize, work: &Work, board: SocketAddrV4) -> Result<()> {
        let mut words = packet::read(0, 0);
        for operation in &work.operations {
            let alone = match operation.kind {
                Kind::Read => packet::read(operation.address, operation.count),
                Kind::Write => packet::write(
                    operation.address,
                    &(0..operation.count).map(|word| operation.data(word)).collect::<Vec<_>>(),
                ),
                _ => packet::add(operation.address, operation.data(0)),
            };
            words.extend(&alone[1..]);
        }
        self.open.push_back(index);
        Ok(self.stream.write_all(&chunk([(board, &words[..])]))?)
    }

    /// The next job that has been answered, and its outcome.
    pub fn collect(&mut self, works: &mut [Work]) -> Result<Option<(usize, Outcome)>> {
        if self.received.is_empty() && !self.open.is_empty() {
            let _ = self.stream.read_to_end(&mut self.received);
        }
        let Some(&length) = self.received.first_chunk() else { return Ok(None) };
        let reply: Vec<u8> = self.received.drain(..4 + u32::from_be_bytes(length) as usize).collect();
        let index = self.open.pop_front().context("a reply came unasked")?;
        let code = reply[15];
        let mut words = reply[16..].as_chunks().0.iter().skip(1).map(|&word| u32::from_le_bytes(word));
        let mut worst = Outcome::Done;
        for operation in &mut works[index].operations {
            let mut told =
                Told { outcome: Outcome::NotRun, cause: None, words: Vec::new(), value: None, transferred: None };
            match (code, words.next()) {
                (2 | 5 | 6 | 7, _) => {}
                (0, None) => ensure!(worst == Outcome::Failed, "a reply is cut short"),
                (0, Some(header)) => {
                    let count = (header >> 8 & 0xff) as usize;
                    let is_done = header & 0xf == 0;
                    let data: Vec<_> =
                        words.by_ref().take(if operation.kind == Kind::Write { 0 } else { count.max(1) }).collect();
                    (told.outcome, told.cause) =
                        if is_done { (Outcome::Done, None) } else { (Outcome::Failed, Some(Cause::BusError)) };
                    match operation.kind {
                        Kind::Read => told.words = data[..count - usize::from(!is_done)].to_vec(),
                        _ => told.value = data.first().copied().filter(|_| is_done),
                    }
                }
                _ => {
                    told.outcome = Outcome::Unknown;
                    // Code 1 is also that of a packet behind a gap.
                    told.cause = Some(if code == 1 { Cause::EarlierFailure } else { Cause::NoReply });
                }
            }
            worst = worst.max(told.outcome);
            operation.told = Some(told);
        }
        Ok(Some((index, worst)))
    }
}
