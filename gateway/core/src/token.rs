//! What an epoll event of a worker refers to.

/// Says whose descriptor has woken a poller.
#[derive(Clone, Copy)]
pub enum Token {
    Mailbox,
    Xsk,
    Handoff,
    Socket(usize),
    Hub(usize),
    Lane(usize),
    /// The process that a lane belongs to has ended.
    LaneOwner(usize),
    Connection(usize),
}

impl From<Token> for u64 {
    fn from(token: Token) -> u64 {
        let (kind, index) = match token {
            Token::Mailbox => (0, 0),
            Token::Xsk => (1, 0),
            Token::Socket(index) => (2, index),
            Token::Hub(board) => (3, board),
            Token::Lane(lane) => (4, lane),
            Token::Connection(connection) => (5, connection),
            Token::Handoff => (6, 0),
            Token::LaneOwner(lane) => (7, lane),
        };
        (index as u64) << 8 | kind
    }
}

impl From<u64> for Token {
    #[inline]
    fn from(bits: u64) -> Token {
        let index = (bits >> 8) as usize;
        match bits as u8 {
            0 => Token::Mailbox,
            1 => Token::Xsk,
            2 => Token::Socket(index),
            3 => Token::Hub(index),
            4 => Token::Lane(index),
            5 => Token::Connection(index),
            7 => Token::LaneOwner(index),
            _ => Token::Handoff,
        }
    }
}
