//! Reserving boards, and leaving a note in their gateways' journals.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use crateway_proto::job::{Op, RawPacket};
use crateway_proto::target::Target;
use crateway_queue::records::Purpose;
use zerocopy::IntoBytes;

use crate::job::Source;
use crate::mask::Mask;
use crate::remote::{Desk, Request};
use crate::{Board, Error, Gateway, Job};

const MAX_NOTE_BYTES: usize = 64 << 10;

impl Gateway {
    /// Keeps other users from writing to these boards for so long, up to 30 days. They can still read, and are told
    /// who holds the board. Reserving a board again replaces its time and its reason.
    ///
    /// Each gateway reserves all of its boards or none. After an error, those of other gateways may be reserved.
    pub fn reserve(&mut self, boards: &[Board], time: Duration, why: &str) -> Result<(), Error> {
        self.ask_each_desk(boards, |boards| Request::Reserve { boards, time, why: why.to_owned() })
    }

    /// Ends this user's reservations of these boards. One that is not reserved is no error.
    pub fn release(&mut self, boards: &[Board]) -> Result<(), Error> {
        self.ask_each_desk(boards, |boards| Request::Release { boards, breaks: false })
    }

    /// Ends anybody's reservations of these boards. Only root on the gateway's own host may.
    pub fn break_reservations(&mut self, boards: &[Board]) -> Result<(), Error> {
        self.ask_each_desk(boards, |boards| Request::Release { boards, breaks: true })
    }

    fn ask_each_desk(&mut self, boards: &[Board], request: impl Fn(Vec<Target>) -> Request) -> Result<(), Error> {
        let mut first_error = None;
        for (desk, boards) in self.by_desk(boards)? {
            let targets = boards.into_iter().map(Board::target_at_gateway).collect();
            // A gateway that is down costs only its own boards.
            first_error = first_error.or(desk.ask(request(targets)).err());
        }
        first_error.map_or(Ok(()), Err)
    }

    /// The gateways of these boards, each with its own.
    pub fn by_desk<'b>(
        &mut self,
        boards: impl IntoIterator<Item = &'b Board>,
    ) -> Result<Vec<(Desk, Vec<&'b Board>)>, Error> {
        let mut shares: BTreeMap<_, Vec<&Board>> = BTreeMap::new();
        for board in boards {
            shares.entry(self.router.place_of(board).gateway).or_default().push(board);
        }
        shares.into_values().map(|boards| Ok((self.desk_of(boards[0])?, boards))).collect()
    }

    /// Puts a line into the journal of each of these boards' gateways, before the jobs that follow. It waits for
    /// nothing, and a gateway without a journal passes it over. At most 64 KiB of it are kept.
    pub fn note<'b>(&mut self, boards: impl IntoIterator<Item = &'b Board>, text: &str) {
        let text = &text.as_bytes()[..text.floor_char_boundary(MAX_NOTE_BYTES)];
        let mut words = vec![0u32; text.len().div_ceil(4)];
        words.as_mut_bytes()[..text.len()].copy_from_slice(text);
        let packet = RawPacket { request: 0, request_words: words.len() as u32, reply: 0, reply_room: 0 };
        let mut gateways = HashSet::new();
        for board in boards {
            if !gateways.insert(self.router.place_of(board).gateway) {
                continue;
            }
            let mut job = Job { purpose: Purpose::Note, ..Job::new(board) };
            let is_built = job.push(Op::Raw(packet), Some(Source::Borrowed(&words)), Mask::ALL).is_ok();
            if is_built && self.owning_process.is_current() {
                self.router.submit_errand(&job);
            }
        }
    }
}
