//! Which set may go next, and building it.

use super::*;

impl E2bus {
    /// The most demanding command that the board can be given now.
    fn guard_met(&self) -> Guard {
        let segments_between =
            self.sets.iter().map(|set| (set.shape.response_words + 2).div_ceil(SEGMENT_WORDS) as u64).sum();
        match self.revision == Revision::Ext || self.segments.is_free_after(segments_between) {
            true if self.revision == Revision::Ext || self.sets.is_empty() => Guard::Alone,
            true => Guard::FreeSegment,
            false => Guard::None,
        }
    }

    /// The bytes of commands that a new set may have. None if no set may go now.
    pub(super) fn room(&self, now: Time, wire: &dyn Wire) -> Option<usize> {
        let is_checking = self.sets.front().is_some_and(|set| set.work == Work::Check);
        let stalled_after = self.retry.stretch(STALLED_AFTER, 4);
        let is_stalled = self
            .sets
            .back()
            .is_some_and(|last| now > self.last_progress + stalled_after || last.poll_time() > STALLED_AFTER);
        let awaited: usize = self.sets.iter().map(|set| set.shape.response_words).sum();
        let used: usize = self.sets.iter().map(|set| wire::footprint(set.commands.length)).sum();
        let room = MAX_SET_BYTES.min(wire.max_payload().saturating_sub(32) & !3);
        let is_full = self.sets.len() >= self.settings.window.unwrap_or(MAX_SETS).min(MAX_SETS)
            || used + wire::footprint(room) > MAX_FOOTPRINT
            || awaited >= MAX_AWAITED_WORDS;
        (self.state == State::Open && !is_checking && !is_stalled && !is_full && !self.is_at_set_one()).then_some(room)
    }

    /// A board that has lost power runs set 1 and then its successors again. So set 1 travels alone
    /// and carries no work, at the wrap too.
    fn is_at_set_one(&self) -> bool {
        (self.oldest + self.sets.len() as u64) % NUMBERS == 1
    }

    pub(super) fn send_own(&mut self, cx: &mut Context, wire: &mut dyn Wire, work: Work) {
        let mut commands = self.store.take();
        let mut out = Writer::new(self.store.buffer(&commands), ByteOrder::Little);
        if work == Work::ClearLatch {
            out.word(ERROR_CLEAR);
        }
        codec::close(&mut out);
        commands.length = out.length();
        self.send_new(cx, wire, work, commands, Shape::EMPTY);
    }

    pub(super) fn send_new(
        &mut self,
        cx: &mut Context,
        wire: &mut dyn Wire,
        work: Work,
        commands: Stored,
        shape: Shape,
    ) {
        let wants_proof =
            self.revision != Revision::Ext && (shape.guard != Guard::None || !matches!(work, Work::Job { .. }));
        let proof = match work {
            _ if !wants_proof => Proof::NotNeeded,
            // Where frames are far apart, no ack is ever fresh, and one filler would follow another.
            Work::Filler if self.last_was_filler => Proof::OfAllAcks,
            // A filler would cost a distant board a whole round trip, and stale acks suit its timer.
            _ if self.retry.round_trip() > Some(segments::FRESH_FOR) => Proof::OfAllAcks,
            _ => Proof::OfFreshAcks,
        };
        self.last_was_filler = work == Work::Filler;
        let carried = self.segments.to_carry(cx.now, proof);
        // The set is acknowledged, and each segment of its response is a frame.
        let segments = (shape.response_words + 1).div_ceil(SEGMENT_WORDS);
        let load = Load::exchange(commands.length, 4 * shape.response_words + segments * FRAME_OVERHEAD_BYTES);
        cx.traffic.sent(load);
        if self.sets.is_empty() {
            self.last_progress = cx.now;
        }
        self.sets.push_back(Set {
            work,
            commands,
            shape,
            carried,
            is_acked: false,
            is_owed: false,
            first_sent_at: cx.now,
            sent_once_at: Some(cx.now),
            acked_after: None,
            load,
        });
        self.transmit(cx.now, wire, self.sets.len() - 1);
        if self.retry.due() == Time::NEVER {
            self.restart_timer(cx);
        }
        cx.counters.count(Counter::Packets);
    }

    fn transmit(&mut self, now: Time, wire: &mut dyn Wire, index: usize) {
        const RIDING_ACKS: usize = 3;
        self.may_reset_at = now + PAUSE_AROUND_RESET;
        let set = &self.sets[index];
        let carried = set.carried.iter().flatten().map(|&(_, ack)| ack);
        let unsent = &mut self.segments.unsent_acks;
        unsent.retain(|ack| !carried.clone().any(|carried| carried == *ack));
        let number = ((self.oldest + index as u64) % NUMBERS) as u16;
        let riding = unsent.drain(..unsent.len().min(RIDING_ACKS));
        wire::downlink(&mut self.frame, carried.chain(riding), Some((number, self.store.packet(&set.commands))));
        wire.send(0, &self.frame);
    }

    fn send_training(&mut self, cx: &mut Context, wire: &mut dyn Wire, Training { ack, count }: Training) {
        let acks = std::iter::repeat_n(ack, count.min((wire.max_payload() - 3) / 4));
        wire::downlink(&mut self.frame, acks, None);
        wire.send(0, &self.frame);
        cx.traffic.sent_one_way(Load::request(self.frame.len()));
    }

    pub(super) fn shorten_repeat_timer(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        let (latest, arrived) = self.segments.latest_ack();
        let training =
            self.repeat_timer.shorten(latest, cx.now - arrived + self.retry.round_trip().unwrap_or_default());
        self.send_training(cx, wire, training);
    }

    /// Before a set whose segments will wait in a queue, makes the board wait as long for their acks.
    /// False if that has used up the room on the wire.
    pub(super) fn prepare_for_queue(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        if !self.repeat_timer.has_usable_timestamp(cx.last_stall) {
            return true;
        }
        let round_trip = cx.queued_round_trip.max(self.retry.round_trip().unwrap_or_default());
        let (latest, arrived) = self.segments.latest_ack();
        if let Some(training) = self.repeat_timer.lengthen(round_trip, latest, cx.now - arrived) {
            self.send_training(cx, wire, training);
        }
        wire.has_room()
    }

    fn send_question(&mut self, cx: &mut Context, wire: &mut dyn Wire, number: u16) {
        let mut commands = [0; 8];
        codec::close(&mut Writer::new(&mut commands, ByteOrder::Little));
        wire::downlink(&mut self.frame, std::iter::empty(), Some((number, &commands)));
        wire.send(0, &self.frame);
        self.may_reset_at = cx.now + PAUSE_AROUND_RESET;
        self.question = Some(Question { number, covers_until: Some(self.oldest + self.sets.len() as u64) });
        cx.counters.count(Counter::StatusRequests);
        cx.traffic.sent_aside(Load::exchange(self.frame.len(), 0));
    }

    /// Sends one frame that is not new work, if one is due. False if none is.
    pub(super) fn send_housekeeping(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        let is_watch_due = cx.is_watched && cx.now >= self.last_progress + WATCH_INTERVAL;
        let is_left_to_us = cx.is_watched && !cx.wanted && self.repeat_timer.owes_first_frame();
        let may_shorten = (self.repeat_timer.owes_frame_now() || is_left_to_us)
            && self.repeat_timer.has_usable_timestamp(cx.last_stall);
        let owed = self.sets.iter().position(|set| set.is_owed);
        match self.state {
            State::Closed => return false,
            State::Resetting { quiet_until, .. } if cx.now < quiet_until => return false,
            State::Resetting { left: 0, .. } => self.state = State::Open,
            State::Resetting { left, .. } if wire.has_room() => {
                wire.send(0, &wire::RESET);
                cx.traffic.sent_one_way(Load::request(wire::RESET.len()));
                // A round trip that was measured in a stall must not use up every opening from then on.
                let round_trip = self.retry.round_trip().unwrap_or_default().min(self.retry.timing.open_timeout / 4);
                let pause = PAUSE_AROUND_RESET + round_trip;
                let quiet_until = if left == 1 { cx.now + pause } else { cx.now };
                self.state = State::Resetting { left: left - 1, quiet_until };
            }
            State::Open if may_shorten && wire.has_room() => {
                self.shorten_repeat_timer(cx, wire);
            }
            State::Open
                if let Some(index) = owed
                    && wire.has_room() =>
            {
                self.sets[index].is_owed = false;
                self.sets[index].sent_once_at = None;
                self.transmit(cx.now, wire, index);
                cx.counters.count(Counter::Retransmissions);
                cx.traffic.lost(Load::request(self.frame.len()));
            }
            State::Open
                if let Some(Question { number, covers_until: None }) = self.question
                    && wire.has_room() =>
            {
                self.send_question(cx, wire, number);
            }
            State::Open if self.sets.is_empty() && (self.is_at_set_one() || is_watch_due) && wire.has_room() => {
                self.send_own(cx, wire, Work::Check);
            }
            State::Open if self.sets.is_empty() && self.is_latched && wire.has_room() => {
                self.newly_rejected = 0;
                self.send_own(cx, wire, Work::ClearLatch);
            }
            State::Open if !self.is_latched && !self.rejected.is_empty() => return self.send_rejected(cx, wire),
            _ => return false,
        }
        true
    }

    fn send_rejected(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        let is_unwanted = |set: &mut Set| match set.work {
            Work::Job { job, .. } => cx.jobs.listening(job).is_none_or(|job| job.is_stopped()),
            _ => true,
        };
        if let Some(set) = self.rejected.pop_front_if(is_unwanted) {
            self.settle_not_run(cx, set, Cause::EarlierFailure);
            return true;
        }
        if self.room(cx.now, wire).is_none() || !wire.has_room() {
            return false;
        }
        let guard = self.guard_met();
        match self.rejected.pop_front_if(|set| set.shape.guard <= guard) {
            Some(set) => self.send_new(cx, wire, set.work, set.commands, set.shape),
            None if self.sets.is_empty() => self.send_own(cx, wire, Work::Filler),
            None => return false,
        }
        true
    }

    /// B5. The query is a broadcast, so it is sent only for a job that depends on the answer.
    fn allows_long_fifo_reads(&mut self, now: Time, wire: &mut dyn Wire) -> Option<bool> {
        let patience = self.retry.stretch(QUERY_PATIENCE, 4).min(self.patience().max(QUERY_PATIENCE));
        match self.revision {
            _ if self.settings.long_fifo_reads => return Some(true),
            Revision::Unknown { ask_at, .. } if now < ask_at => self.wake_at = ask_at,
            Revision::Unknown { first_asked, .. } if first_asked.is_none_or(|first| now < first + patience) => {
                wire.send(BROADCAST, &wire::BROADCAST_QUERY);
                self.wake_at = now + self.retry.interval(Duration::ZERO).max(QUERY_INTERVAL);
                self.revision = Revision::Unknown { first_asked: first_asked.or(Some(now)), ask_at: self.wake_at };
            }
            Revision::Unknown { .. } | Revision::Master => {
                self.revision = Revision::Master;
                return Some(false);
            }
            Revision::Ext => return Some(true),
        }
        None
    }

    /// Builds the job's next set. `Err` ends the job, and `Ok(None)` makes it wait.
    pub(super) fn build(
        &mut self,
        cx: &mut Context,
        wire: &mut dyn Wire,
        id: JobId,
        commands: &mut Stored,
        room: usize,
    ) -> Result<Option<(Work, Shape)>, (Cause, u32)> {
        let job = cx.jobs.get(id);
        let guard = self.guard_met();
        let mut long_read = if job.is_unstarted() { codec::long_fifo_read(job) } else { None };
        let mut packer = Packer::new(job, &CAPABILITIES, AfterError::Stops);
        let start = packer.start();
        let mut out = Writer::new(&mut self.store.buffer(commands)[..room], ByteOrder::Little);
        let mut raw_shape = None;
        if let Some(Access::Raw(raw)) = packer.peek() {
            let (shape, has_long_read) = codec::copy_raw(&packer, raw, &mut out).map_err(|cause| (cause, start.op))?;
            raw_shape = Some(shape);
            long_read = long_read.or(has_long_read.then_some(start.op));
        }
        let used = out.length();
        match long_read.map(|op| (op, self.allows_long_fifo_reads(cx.now, wire))) {
            Some((_, None)) => return Ok(None),
            Some((op, Some(false))) => return Err((Cause::UnsafeFifoRead, op)),
            _ => {}
        }
        let mut out = Writer::new(&mut self.store.buffer(commands)[used..room], ByteOrder::Little);
        let shape = match raw_shape {
            Some(shape) => (shape.guard <= guard).then(|| packer.take(1)).map(|()| shape),
            None => codec::pack(&mut packer, guard, &mut out),
        };
        codec::close(&mut out);
        commands.length = used + out.length();
        Ok(match shape {
            Some(shape) => Some((Work::Job { job: id, start, is_raw: raw_shape.is_some() }, shape)),
            None if self.sets.is_empty() => {
                commands.length = 8;
                codec::close(&mut Writer::new(self.store.buffer(commands), ByteOrder::Little));
                Some((Work::Filler, Shape::EMPTY))
            }
            None => None,
        })
    }
}
