//! A poller on a thread of its own, beside one that writes. Whoever takes the samples cannot hold up either.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use crateway::{Cause, Error, Gateway};

use super::point::{Point, Sample};
use super::poller::Poller;
use super::setpoint::Setpoint;
use super::writer::{Write, Writer, Written};

/// The polling thread looks this often for what was written, and whether to stop.
const SLICE: Duration = Duration::from_millis(100);
/// So a flood of writes to one point takes little memory, and delays those to another only briefly.
const MAX_OPEN_WRITES_PER_POINT: usize = 16;

/// Which samples a [`BackgroundPoller`] hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivered {
    /// One for each point in each of its periods.
    All,
    /// Those that are [new](Sample::is_new).
    Changes,
}

#[derive(Default)]
struct State {
    /// The latest of each point that has not been taken.
    samples: Vec<Sample>,
    /// For each point, where it is in `samples`.
    places: HashMap<usize, usize>,
    missed_periods: u64,
    open_writes: HashMap<usize, usize>,
    written: HashSet<usize>,
    /// None once it has been told to stop.
    writes: Option<Sender<Write>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    news: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tell_to_stop(&self) {
        self.lock().writes = None;
        self.news.notify_all();
    }

    fn end_write(&self, point: usize) {
        let mut state = self.lock();
        *state.open_writes.entry(point).or_insert(1) -= 1;
        state.written.insert(point);
    }
}

impl State {
    fn add(&mut self, mut sample: Sample) {
        match self.places.entry(sample.point) {
            Entry::Occupied(place) => {
                let untaken = &mut self.samples[*place.get()];
                sample.is_new |= untaken.is_new;
                *untaken = sample;
            }
            Entry::Vacant(place) => {
                place.insert(self.samples.len());
                self.samples.push(sample);
            }
        }
    }
}

/// A [`Poller`] that runs by itself, and also writes. Any thread may use it. Dropping it stops it.
pub struct BackgroundPoller {
    points: Arc<[Point]>,
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// If the polling thread ends by a fault, its last values must not pass for fresh ones.
struct StopWhenDropped<'a>(&'a Shared);

impl Drop for StopWhenDropped<'_> {
    fn drop(&mut self) {
        self.0.tell_to_stop();
    }
}

fn keep_polling(mut poller: Poller, mut gateway: Gateway, delivered: Delivered, shared: &Shared) {
    let _guard = StopWhenDropped(shared);
    gateway.set_spin(Duration::ZERO);
    loop {
        if poller.is_over() {
            std::thread::sleep(SLICE);
        }
        let samples = poller.poll(&mut gateway, SLICE);
        let mut state = shared.lock();
        if state.writes.is_none() {
            return;
        }
        for sample in samples {
            if sample.is_new || delivered == Delivered::All {
                state.add(sample);
            }
        }
        state.missed_periods = poller.missed_periods();
        for point in state.written.drain() {
            poller.refresh(point);
        }
        if !state.samples.is_empty() {
            shared.news.notify_all();
        }
    }
}

impl BackgroundPoller {
    /// It makes connections of its own to the same gateway: one, and a second if some point is writable.
    pub fn start(poller: Poller, gateway: &Gateway, delivered: Delivered) -> Result<BackgroundPoller, Error> {
        let (sender, writes) = mpsc::channel();
        let started =
            BackgroundPoller { points: poller.points().clone(), shared: Arc::default(), threads: Mutex::default() };
        started.shared.lock().writes = Some(sender);
        if started.points.iter().any(Point::is_writable) {
            let writer = Writer::new(gateway.try_clone()?);
            started.spawn("writer", move || writer.run(&writes))?;
        }
        let (gateway, shared) = (gateway.try_clone()?, started.shared.clone());
        started.spawn("poller", move || keep_polling(poller, gateway, delivered, &shared))?;
        Ok(started)
    }

    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
        let thread = Builder::new().name(name.to_owned()).spawn(work)?;
        self.threads.lock().unwrap_or_else(PoisonError::into_inner).push(thread);
        Ok(())
    }

    /// As [`Poller::points`].
    pub fn points(&self) -> &Arc<[Point]> {
        &self.points
    }

    /// As [`Poller::missed_periods`].
    pub fn missed_periods(&self) -> u64 {
        self.shared.lock().missed_periods
    }

    /// The samples since the last call; of several for one point, only the latest. It waits this long for the first.
    /// None once the poller has been stopped.
    pub fn wait(&self, patience: Duration) -> Option<Vec<Sample>> {
        let has_nothing = |state: &mut State| state.samples.is_empty() && state.writes.is_some();
        let waited = self.shared.news.wait_timeout_while(self.shared.lock(), patience, has_nothing);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.writes.as_ref()?;
        state.places.clear();
        Some(std::mem::take(&mut state.samples))
    }

    /// Queues a write, which is never repeated, and returns at once. The point is read again after it.
    ///
    /// An error means that the value does not fit, or that the point is not writable. Otherwise `when_over` is called
    /// once, perhaps on another thread, and must not wait. A write that has not run after five seconds is given up.
    pub fn write(
        &self,
        point: usize,
        value: Setpoint,
        when_over: impl FnOnce(Written) + Send + 'static,
    ) -> Result<(), Error> {
        let target = self.points.get(point).ok_or_else(|| Error::Input(format!("there is no point {point}")))?;
        let shared = self.shared.clone();
        let when_over = move |written| {
            shared.end_write(point);
            when_over(written);
        };
        let write = Write::new(target, target.raw_for(value)?, Box::new(when_over))?;
        let mut state = self.shared.lock();
        let open = state.open_writes.entry(point).or_default();
        *open += 1;
        let has_room = *open <= MAX_OPEN_WRITES_PER_POINT;
        let writes = state.writes.clone();
        drop(state);
        match writes {
            None => write.refuse(Cause::Cancelled),
            Some(_) if !has_room => write.refuse(Cause::LimitReached),
            Some(writes) => writes.send(write).unwrap_or_else(|unsent| unsent.0.refuse(Cause::Cancelled)),
        }
        Ok(())
    }

    /// Stops polling, and waits until every write has had its outcome.
    pub fn stop(&self) {
        self.shared.tell_to_stop();
        let threads = std::mem::take(&mut *self.threads.lock().unwrap_or_else(PoisonError::into_inner));
        for thread in threads {
            // `when_over` may have called this.
            if thread.thread().id() != std::thread::current().id() {
                let _ = thread.join();
            }
        }
    }
}

impl Drop for BackgroundPoller {
    fn drop(&mut self) {
        self.shared.tell_to_stop();
    }
}
