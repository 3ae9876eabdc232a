//! The process's connections to the job queue. A dispatch borrows one: one for each device would use up the
//! gateway's limit on clients, and a dispatch may move between threads.

use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crateway::{Gateway, uhal};

use crate::fallback;
use crate::fork_safe::ForkSafe;

/// Beyond so many, none is kept, and none is taken before it is needed.
const PLENTY: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A gateway that was killed leaves no sign in its memory. After this long, it is worth a system call to ask.
const TRUSTED_FOR: Duration = Duration::from_millis(1);

static POOL: ForkSafe<Pool> = ForkSafe::new(Pool { idle: Vec::new(), refusal: None });
static BORROWED: AtomicUsize = AtomicUsize::new(0);

struct Pool {
    /// Each with its source, and with when it was given back.
    idle: Vec<(Box<Gateway>, Ipv4Addr, Instant)>,
    /// Why the last attempt to connect failed, and when.
    refusal: Option<(String, Instant)>,
}

/// Dropping it stops its open jobs. Otherwise it goes back to the pool.
pub struct Connection(Option<Box<Gateway>>, Ipv4Addr);

impl Connection {
    pub fn are_plenty_in_use() -> bool {
        BORROWED.load(Ordering::Relaxed) >= PLENTY
    }

    /// `source` is the address from which a TCP connection to the hub would come. `patience` is for a gateway that
    /// hangs. The error says why there is none.
    pub fn borrow(source: Ipv4Addr, patience: Option<Duration>) -> Result<Connection, String> {
        let is_usable = |(gateway, _, since): &(Box<Gateway>, _, Instant)| {
            gateway.is_connected() && (since.elapsed() < TRUSTED_FOR || !uhal::has_gateway_left(gateway))
        };
        let take_latest =
            |pool: &mut Pool| Some(pool.idle.remove(pool.idle.iter().rposition(|(_, own, _)| *own == source)?));
        let idle = std::iter::from_fn(|| POOL.with(take_latest)).find(is_usable);
        let gateway = idle.map_or_else(|| connect(source, patience), |(gateway, ..)| Ok(gateway))?;
        BORROWED.fetch_add(1, Ordering::Relaxed);
        Ok(Connection(Some(gateway), source))
    }
}

#[cold]
fn connect(source: Ipv4Addr, patience: Option<Duration>) -> Result<Box<Gateway>, String> {
    let recent = POOL.with(|pool| pool.refusal.clone()).filter(|(_, when)| when.elapsed() < RETRY_AFTER);
    if let Some((reason, _)) = recent.filter(|_| !fallback::is_forbidden()) {
        return Err(reason);
    }
    let connected = uhal::connect(source, patience).map_err(|error| error.to_string());
    let refusal = connected.as_ref().err().map(|reason| (reason.clone(), Instant::now()));
    POOL.with(|pool| pool.refusal = refusal);
    connected.map(Box::new)
}

impl Drop for Connection {
    fn drop(&mut self) {
        BORROWED.fetch_sub(1, Ordering::Relaxed);
        let Some(gateway) = self.0.take().filter(|gateway| gateway.open_jobs() == 0) else { return };
        let now = Instant::now();
        let surplus = POOL.with(|pool| {
            pool.idle.push((gateway, self.1, now));
            (pool.idle.len() > PLENTY).then(|| pool.idle.remove(0))
        });
        drop(surplus);
    }
}

impl Deref for Connection {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        self.0.as_ref().expect("it is taken only when dropped")
    }
}

impl DerefMut for Connection {
    fn deref_mut(&mut self) -> &mut Gateway {
        self.0.as_mut().expect("it is taken only when dropped")
    }
}
