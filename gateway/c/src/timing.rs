//! Accelerator timing over EtherBone.

use std::mem::MaybeUninit;

use crateway::{Outcome, TimingMessage, TimingOptions};

use crate::arguments::{self, MessageRecord, Messages, finite_time, required};
use crate::board::BoardHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, explain, guard};

/// A timing receiver's time, in nanoseconds since 1970 in TAI.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_timing_now(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    now: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let out = required(now, "the place for the time")?;
        out.write(required(gateway, "the gateway")?.gateway.timing_now(&required(board, "the board")?.board)?);
        Ok(())
    })
}

/// Takes the oldest timestamp from a channel of a receiver's latch unit. CRATEWAY_NOTHING if it has none.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_timing_latch(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    channel: u32,
    stamp: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let out = required(stamp, "the place for the timestamp")?;
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        let Some(taken) = gateway.timing_latch(&required(board, "the board")?.board, channel)? else {
            return Ok(explain(Status::CRATEWAY_NOTHING, "the channel has no timestamp"));
        };
        out.write(taken);
        Ok(Status::CRATEWAY_DONE)
    })
}

/// Sends messages in the order of their deadlines, before all other traffic. It sets each one's `outcome`, and
/// returns the worst. `clock` is the receiver whose time counts; NULL stands for the board itself, and for no clock
/// with a broadcast. A message that cannot leave `lead_us` before its deadline is not run. Each is held back until
/// `ahead_us` before its deadline, unless that is CRATEWAY_FOREVER.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_timing_send(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    mut messages: Messages,
    count: usize,
    clock: Option<&BoardHandle>,
    lead_us: i64,
    ahead_us: i64,
) -> Status {
    guard(|| {
        let records = messages.slice(count)?;
        for record in &mut *records {
            record.outcome.write(Status::CRATEWAY_NOT_RUN as i32);
        }
        let mut options = TimingOptions::default();
        options.clock = clock.map(|clock| clock.board.clone());
        options.lead = finite_time(lead_us)?;
        options.ahead = arguments::timeout(ahead_us);
        let message = |&MessageRecord { id, parameter, deadline, .. }| TimingMessage { id, parameter, deadline };
        let plain: Vec<_> = records.iter().map(message).collect();
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        let deliveries = gateway.timing_send(&required(board, "the board")?.board, &plain, &options)?;
        for (record, delivery) in records.iter_mut().zip(&deliveries) {
            record.outcome.write(Status::from(delivery.outcome) as i32);
        }
        let worst = deliveries.iter().rev().max_by_key(|delivery| delivery.outcome);
        let outcome = worst.map_or(Outcome::Done, |worst| worst.outcome);
        Ok(match worst.and_then(|worst| worst.cause) {
            Some(cause) => explain(outcome.into(), format!("a timing message: {outcome}: {cause}")),
            None => outcome.into(),
        })
    })
}

/// Has a channel of a receiver's latch unit take timestamps from now on. After power-up, none does.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_timing_arm(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    channel: u32,
) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.timing_arm(&required(board, "the board")?.board, channel))
}
