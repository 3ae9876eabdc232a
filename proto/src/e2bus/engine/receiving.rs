//! Acks and responses, and the sets that an error turns away.

use super::*;

impl E2bus {
    pub(super) fn receive_ack(&mut self, cx: &mut Context, number: u16) {
        cx.traffic.heard();
        if let Some(Question { covers_until: Some(end), .. }) = self.question.filter(|asked| asked.number == number) {
            self.question = None;
            self.retry.repairing();
            let covered = self.sets.iter_mut().take(end.saturating_sub(self.oldest) as usize);
            for set in covered {
                set.is_owed = !set.is_acked;
            }
            return self.restart_timer(cx);
        }
        let index = ((u64::from(number) + NUMBERS - self.oldest % NUMBERS) % NUMBERS) as usize;
        let Some(set) = self.sets.get_mut(index).filter(|set| !set.is_acked) else { return };
        set.is_acked = true;
        set.acked_after = set.sent_once_at.map(|sent_at| cx.now - sent_at);
        set.is_owed = false;
        self.retry.start_afresh();
        match set.sent_once_at {
            Some(sent_at) => self.retry.measure(cx.now, cx.now - sent_at),
            // At first contact there is nothing better, and a slow board is never quick enough for the first copy.
            None if self.retry.round_trip().is_none() => self.retry.measure(cx.now, cx.now - self.last_progress),
            None => {}
        }
        self.segments.confirm(&set.carried);
        if set.work == Work::Check {
            let patience = self.retry.stretch(ACKED_OPENING_PATIENCE, 8);
            self.opening_limit = self.opening_limit.max(self.opening_began + patience);
        }
        // An earlier set that is still not acknowledged was probably lost, and blocks this one.
        for earlier in self.sets.range_mut(..index).filter(|set| !set.is_acked && set.sent_once_at.is_some()) {
            earlier.is_owed = true;
        }
        self.restart_timer(cx);
    }

    pub(super) fn restart_timer(&mut self, cx: &Context) {
        if self.sets.iter().any(|set| !set.is_acked) {
            self.retry.set(cx.now, cx.now + self.retry.interval(cx.queued_round_trip))
        } else {
            self.retry.stop()
        }
    }

    pub(super) fn receive_segment(&mut self, cx: &mut Context, segment: &Segment) -> Result<(), Cause> {
        let round_trip = self.retry.round_trip().unwrap_or_default();
        match self.segments.classify(cx.now, round_trip, segment) {
            Arrival::InOrder => self.segments.append(cx.now, segment),
            Arrival::Early => return Ok(()),
            Arrival::Repeated => {
                cx.counters.count(Counter::DuplicateReplies);
                cx.traffic.repeated(Load::exchange(0, segment.words.len()));
                return Ok(());
            }
            Arrival::Impossible => {
                cx.counters.count(Counter::MalformedReplies);
                return Ok(());
            }
        }
        let mut next = Some((segment.set, segment.is_last));
        while let Some((set_number, is_last)) = next {
            let set = self.sets.front().filter(|_| set_number == self.oldest as u8).ok_or(Cause::SecondMaster)?;
            if self.segments.response.len() > 4 * (set.shape.response_words + 2) {
                return Err(Cause::MalformedReply);
            }
            self.last_progress = cx.now;
            cx.traffic.heard();
            if matches!(set.work, Work::Job { .. }) {
                cx.traffic.progressed();
            }
            let set_sent_at = set.first_sent_at;
            self.repeat_timer.note_segment(round_trip, set.load, cx.queued_round_trip);
            if is_last {
                self.finish_set(cx)?;
            }
            self.repeat_timer.note_timestamp(set_sent_at);
            next = self.segments.append_early(cx.now);
        }
        Ok(())
    }

    fn finish_set(&mut self, cx: &mut Context) -> Result<(), Cause> {
        let set = self.sets.front().ok_or(Cause::SecondMaster)?;
        let commands = self.store.packet(&set.commands);
        let response = Response::check(commands, &self.segments.response).ok_or(Cause::MalformedReply)?;
        let is_rejected = response.status == status::REJECTED;
        let expects_rejection = self.is_latched && set.work != Work::ClearLatch;
        if is_rejected != expects_rejection {
            return Err(Cause::SecondMaster);
        }
        if let Work::Job { job, start, is_raw } = set.work
            && let Some(job) = cx.jobs.listening(job).filter(|_| !is_rejected)
        {
            job.answered(cx.now);
            if is_raw {
                job.settle_raw(start, &[], &self.segments.response)
            } else {
                response.settle(job, start, commands, Cause::EarlierFailure)
            }
        }
        self.is_latched = response.status != status::SUCCESS;
        cx.counters.count(Counter::Replies);
        self.segments.response.clear();
        let Some(set) = self.sets.pop_front() else { return Ok(()) };
        self.segments.confirm(&set.carried);
        if self.oldest == 1 {
            self.repeat_timer = RepeatTimer::after_reset(self.retry.round_trip().unwrap_or_default());
        }
        self.oldest += 1;
        self.opening_limit = Time::NEVER;
        self.retry.heard(cx.now);
        // Unlike the time to its ack, that to its last segment depends on its length and on its polls.
        cx.traffic.answered(set.load, set.acked_after);
        if !set.is_acked {
            self.retry.start_afresh();
            self.restart_timer(cx);
        }
        match set.work {
            Work::Job { .. } if is_rejected => self.keep_rejected(set),
            _ => self.store.give_back(set.commands),
        }
        Ok(())
    }

    /// Sets that have been sent again go before those still waiting from an earlier error.
    fn keep_rejected(&mut self, set: Set) {
        self.rejected.insert(self.newly_rejected, set);
        self.newly_rejected += 1;
    }
}
