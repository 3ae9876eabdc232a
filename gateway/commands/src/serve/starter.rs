//! A thread that sleeps until the gateway has to start again, as after a successor has failed. It keeps the capabilities
//! of the control thread, which the main thread has given up.

use std::io;

use crateway_os::privileges::{self, Capabilities};
use crossbeam::channel::{self, Sender};

type Task = Box<dyn FnOnce() + Send>;

pub struct Starter(Sender<Task>);

impl Starter {
    /// Make it while the calling thread still has its privileges.
    pub fn new() -> io::Result<Starter> {
        let (sender, tasks) = channel::unbounded::<Task>();
        crateway_os::spawn("crateway-start".to_owned(), move || {
            for task in tasks {
                task();
            }
        })?;
        Ok(Starter(sender))
    }

    fn call<R: Send + 'static>(&self, act: impl FnOnce() -> R + Send + 'static) -> io::Result<R> {
        let (sender, result) = channel::bounded(1);
        let _ = self.0.send(Box::new(move || _ = sender.send(act())));
        result.recv().map_err(io::Error::other)
    }

    pub fn keep_only(&self, wanted: Capabilities) -> io::Result<()> {
        self.call(move || privileges::keep_only(wanted))?
    }

    /// On a thread of its own, which may drop its privileges.
    pub fn run<R: Send + 'static>(&self, start: impl FnOnce() -> R + Send + 'static) -> io::Result<R> {
        self.call(|| {
            std::thread::Builder::new().spawn(start)?.join().map_err(|_| io::Error::other("starting has failed"))
        })?
    }
}
