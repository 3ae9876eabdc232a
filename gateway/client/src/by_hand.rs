//! For the simulator: a connection whose jobs go over a session that its owner carries, on its owner's clock.

use crate::origin::Origin;
use crate::remote::Caller;
use crate::remote::link::Link;
use crate::{Error, Gateway};

/// The network end of such a connection.
#[doc(hidden)]
pub struct ByHand(Link);

impl ByHand {
    /// Every board's jobs go over this one session. When that has ended, there is no other.
    pub fn connect() -> Result<(Gateway, ByHand), Error> {
        let link = Link::unwired()?;
        let mut gateway = Gateway::unconnected(Origin::Nowhere)?;
        gateway.router.own_way().open(Box::new(link.share()))?;
        Ok((gateway, ByHand(link)))
    }

    /// `now` is in nanoseconds, and is also the time of the jobs that are submitted after this.
    pub fn work<R>(&self, now: u64, work: impl FnOnce(&mut Caller) -> R) -> R {
        self.0.work_by_hand(now, work)
    }
}
