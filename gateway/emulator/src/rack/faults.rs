//! What the network does to frames.

use std::time::Duration;

pub use crateway_proto::traffic::Direction;

/// Probabilities apply to each frame in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    /// The frame is held back, so that later ones overtake it.
    pub reordering: f64,
    pub delay: Duration,
    /// Frames that arrive together reach the board back to back, which can provoke its resend races.
    pub back_to_back: bool,
}

const MAX_HOLD_MICROS: u64 = 200;

impl Faults {
    pub fn loss(loss: f64) -> Faults {
        Faults { loss, ..Faults::default() }
    }

    /// The delay of each copy of a frame that gets through.
    #[inline]
    pub fn fate(&self, random: &mut fastrand::Rng) -> [Option<Duration>; 2] {
        let mut happens = |probability: f64| probability > 0.0 && random.f64() < probability;
        let copies = [!happens(self.loss), happens(self.duplication)];
        let held = [happens(self.reordering), happens(self.reordering)];
        let mut hold =
            |is_held| if is_held { Duration::from_micros(random.u64(1..=MAX_HOLD_MICROS)) } else { Duration::ZERO };
        [0, 1].map(|copy| (copies[0] && copies[copy]).then(|| self.delay + hold(held[copy])))
    }
}
