//! The real ring and sleep flag, under every interleaving that the memory model allows. A lost
//! wake-up shows as a deadlock. The workers' hand-off uses the same flag.

use loom::sync::atomic::{self as sync, AtomicU32, Ordering::Relaxed};
use loom::sync::{Arc, Condvar, Mutex};
use loom::thread;

mod layout {
    /// A sequence number and two words, which keeps the model small.
    pub const SLOT_WORDS: usize = 3;
}

#[path = "../src/ring.rs"]
mod ring;
#[path = "../src/sleep.rs"]
mod sleep;

use ring::{Cursor, Ring, SlotWords};

/// One direction of a lane. The lock stands for its socket.
struct Channel {
    short: Vec<AtomicU32>,
    long: Vec<AtomicU32>,
    asleep: AtomicU32,
    bell: (Mutex<bool>, Condvar),
}

impl Channel {
    fn new(short_slots: usize, long_slots: usize) -> Arc<Channel> {
        let [short, long] =
            [short_slots, long_slots].map(|slots| (0..slots * layout::SLOT_WORDS).map(|_| AtomicU32::new(0)).collect());
        Arc::new(Channel { short, long, asleep: AtomicU32::new(0), bell: (Mutex::new(false), Condvar::new()) })
    }

    fn ring(&self) -> Ring<'_> {
        Ring { short: &self.short, long: &self.long }
    }

    fn send(&self, cursor: &mut Cursor, record: SlotWords, taken: u32) {
        cursor.push(self.ring(), &record, taken);
        if sleep::must_wake(&self.asleep) {
            *self.bell.0.lock().unwrap() = true;
            self.bell.1.notify_one();
        }
    }

    fn receive(&self, cursor: &mut Cursor, reader: Reader) -> SlotWords {
        loop {
            if let Some(record) = cursor.pop(self.ring()) {
                return record;
            }
            sleep::announce_sleep(&self.asleep);
            if !(reader == Reader::LooksAgain && cursor.has_record(self.ring())) {
                let mut has_rung = self.bell.0.lock().unwrap();
                while !std::mem::take(&mut *has_rung) {
                    has_rung = self.bell.1.wait(has_rung).unwrap();
                }
            }
            sleep::announce_waking(&self.asleep);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    LooksAgain,
    SleepsAtOnce,
}

fn one_way(reader: Reader) {
    loom::model(move || {
        let channel = Channel::new(1, 1);
        let writer = channel.clone();
        thread::spawn(move || {
            let mut cursor = Cursor::default();
            [[1, 2], [3, 4]].into_iter().for_each(|record| writer.send(&mut cursor, record, 0));
        });
        let mut cursor = Cursor::default();
        assert_eq!([(); 2].map(|()| channel.receive(&mut cursor, reader)), [[1, 2], [3, 4]]);
    });
}

#[test]
fn a_sleeping_reader_gets_every_record_whole_and_in_order() {
    one_way(Reader::LooksAgain);
}

/// Loom cannot unwind from a deadlock, so this runs in a process of its own.
#[test]
fn the_model_finds_a_reader_that_does_not_look_again() {
    if std::env::var_os("CRATEWAY_LOOM_CHILD").is_some() {
        return one_way(Reader::SleepsAtOnce);
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.args(["--nocapture", "does_not_look_again"]).env("CRATEWAY_LOOM_CHILD", "1").output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("deadlock"));
}

#[test]
fn two_slots_carry_job_after_job_and_their_data_while_both_sides_sleep() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let submissions = Channel::new(2, 1);
        let completions = Channel::new(2, 1);
        let data = Arc::new(AtomicU32::new(0));
        let ends = (submissions.clone(), completions.clone(), data.clone());
        let worker = thread::spawn(move || {
            let (submissions, completions, data) = ends;
            let [mut taken, mut completed] = [(); 2].map(|()| Cursor::default());
            for _ in 0..3 {
                let [tag, seen] = submissions.receive(&mut taken, Reader::LooksAgain);
                data.store(data.load(Relaxed) + 100, Relaxed);
                completions.send(&mut completed, [tag, tag], seen);
            }
        });
        let [mut submitted, mut collected] = [(); 2].map(|()| Cursor::default());
        for tag in 1..=3 {
            data.store(tag, Relaxed);
            submissions.send(&mut submitted, [tag, collected.count], collected.count);
            assert_eq!(
                (completions.receive(&mut collected, Reader::LooksAgain), data.load(Relaxed)),
                ([tag, tag], tag + 100)
            );
        }
        worker.join().unwrap();
    });
}

#[test]
fn an_interrupt_is_dropped_rather_than_overwrite_one_that_is_being_read() {
    loom::model(|| {
        let channel = Channel::new(1, 1);
        let taken = Arc::new(AtomicU32::new(0));
        let ends = (channel.clone(), taken.clone());
        let worker = thread::spawn(move || {
            let mut cursor = Cursor::default();
            (1..=3)
                .map(|value| [value; 2])
                .filter(|record| cursor.push_if_room(ends.0.ring(), &ends.1, record))
                .collect::<Vec<_>>()
        });
        let mut cursor = Cursor::default();
        let mut seen: Vec<_> = (0..2).filter_map(|_| cursor.pop_and_tell(channel.ring(), &taken)).collect();
        let kept = worker.join().unwrap();
        seen.extend(cursor.pop_and_tell(channel.ring(), &taken));
        assert_eq!(seen, kept);
    });
}
