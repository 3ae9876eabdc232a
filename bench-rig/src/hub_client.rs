//! The client's side of the ControlHub protocol, written apart from the gateway's own.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddrV4, TcpStream};
use std::time::Duration;

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// Little-endian IPbus 2.0 packets, as words.
pub mod packet {
    const HEADER: u32 = 0x2000_00f0;

    pub fn read(address: u32, count: u32) -> Vec<u32> {
        let starts = (0..count).step_by(255).enumerate();
        let reads = starts
            .flat_map(|(id, done)| [0x2000_000f | (id as u32) << 16 | (count - done).min(255) << 8, address + done]);
        [HEADER].into_iter().chain(reads).collect()
    }

    pub fn write(address: u32, words: &[u32]) -> Vec<u32> {
        let mut packet = vec![HEADER];
        for (id, part) in (0..).zip(words.chunks(255)) {
            packet.extend([0x2000_001f | id << 16 | (part.len() as u32) << 8, address + 255 * id]);
            packet.extend(part);
        }
        packet
    }

    pub fn add(address: u32, addend: u32) -> Vec<u32> {
        vec![HEADER, 0x2000_015f, address, addend]
    }

    /// The words read, if every transaction succeeded.
    pub fn data(reply: &[u32]) -> Option<Vec<u32>> {
        let mut rest = reply.strip_prefix(&[HEADER])?;
        let mut data = Vec::with_capacity(reply.len());
        while let Some((header, after)) = rest.split_first() {
            let count = if matches!(header >> 4 & 0xf, 1 | 3) { 0 } else { header >> 8 & 0xff };
            let (words, after) = after.split_at_checked(count as usize).filter(|_| header & 0xf == 0)?;
            data.extend_from_slice(words);
            rest = after;
        }
        Some(data)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub board: SocketAddrV4,
    pub code: u16,
    pub packet: Vec<u32>,
}

impl Reply {
    pub fn data(&self) -> Option<Vec<u32>> {
        packet::data(&self.packet).filter(|_| self.code == 0)
    }
}

pub fn chunk<'a>(records: impl IntoIterator<Item = (SocketAddrV4, &'a [u32])>) -> Vec<u8> {
    let mut bytes = vec![0; 4];
    for (board, packet) in records {
        bytes.extend(board.ip().octets());
        bytes.extend(board.port().to_be_bytes());
        bytes.extend((packet.len() as u16).to_be_bytes());
        bytes.extend_from_slice(zerocopy::IntoBytes::as_bytes(packet));
    }
    let length = bytes.len() as u32 - 4;
    bytes[..4].copy_from_slice(&length.to_be_bytes());
    bytes
}

/// A blocking client of a ControlHub port, which sends what uHAL sends.
pub struct HubClient(BufReader<TcpStream>);

impl HubClient {
    pub fn connect(hub: SocketAddrV4) -> io::Result<HubClient> {
        let stream = TcpStream::connect(hub)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        Ok(HubClient(BufReader::with_capacity(32 << 10, stream)))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// True if bytes have been read from the socket that `receive` has not used yet.
    pub fn has_buffered(&self) -> bool {
        !self.0.buffer().is_empty()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    /// A whole chunk, with its length.
    pub fn receive_bytes(&mut self) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut bytes = vec![0; 4 + u32::from_be_bytes(length).min(1 << 24) as usize];
        bytes[..4].copy_from_slice(&length);
        self.0.read_exact(&mut bytes[4..])?;
        Ok(bytes)
    }

    pub fn receive(&mut self) -> io::Result<Vec<Reply>> {
        let bytes = self.receive_bytes()?;
        let mut rest = &bytes[4..];
        let mut replies = Vec::new();
        while let Some((&[a, b, c, d, ref ip @ .., port_high, port_low, code_high, code_low], after)) =
            rest.split_first_chunk::<12>()
        {
            let length = (u32::from_be_bytes([a, b, c, d]) as usize).checked_sub(8);
            let (packet, after) =
                length.and_then(|length| after.split_at_checked(length)).ok_or(io::ErrorKind::InvalidData)?;
            replies.push(Reply {
                board: SocketAddrV4::new((*ip).into(), u16::from_be_bytes([port_high, port_low])),
                code: u16::from_be_bytes([code_high, code_low]),
                packet: packet.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect(),
            });
            rest = after;
        }
        Ok(replies)
    }

    /// One packet there and back.
    pub fn exchange(&mut self, board: SocketAddrV4, packet: &[u32]) -> io::Result<Reply> {
        self.send(&chunk([(board, packet)]))?;
        self.receive()?.pop().ok_or(io::ErrorKind::InvalidData.into())
    }
}
