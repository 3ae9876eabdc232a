"""Each safeguard of the engines, the scheduler and the two ways in, with the edit that switches it off."""

from typing import NamedTuple


class Edit(NamedTuple):
    file: str
    right: str
    wrong: str


def never(file: str, condition: str) -> Edit:
    return Edit(file, condition, f"(!BROKEN && {condition})")


def always(file: str, condition: str) -> Edit:
    return Edit(file, condition, f"(BROKEN || {condition})")


def skipped(file: str, statement: str) -> Edit:
    return Edit(file, statement, f"if !BROKEN {{ {statement} }}")


IPBUS = "proto/src/ipbus2"
E2BUS = "proto/src/e2bus"
DATAGRAMS = "proto/src/datagram/engine.rs"
SCHEDULER = "gateway/core/src/scheduler/mod.rs"
BOARD = "gateway/core/src/scheduler/board/mod.rs"
SENDING = "gateway/core/src/scheduler/board/sending.rs"
FLOW = "gateway/core/src/scheduler/flow.rs"
MASTERS = "gateway/core/src/scheduler/masters.rs"
QUEUE = "gateway/core/src/intake/queue.rs"
PORT = "gateway/core/src/intake/connection.rs"
REMOTE = "gateway/client/src/remote"

FAULTS = {
    "IPbus: client work on id 1": never(f"{IPBUS}/window.rs", "id_of(self.next()) == 1"),
    "IPbus: late packets get no time": always(f"{IPBUS}/engine/stragglers.rs", "self.window.given_up_ids_ahead() < 2"),
    "IPbus: a window one too large": Edit(
        f"{IPBUS}/engine/mod.rs", "(self.buffers - 1).clamp", "(self.buffers - usize::from(!BROKEN)).clamp"
    ),
    "IPbus: a lost reply is never asked for": Edit(
        f"{IPBUS}/engine/recovery.rs",
        "wire.send(self.channel, &wire::resend_request(id_of(number)));",
        "if !BROKEN { wire.send(self.channel, &wire::resend_request(id_of(number))); }",
    ),
    "IPbus: a reply is accepted on a port that was left": Edit(
        f"{IPBUS}/engine/mod.rs", "if channel == self.channel", "if BROKEN || channel == self.channel"
    ),
    "IPbus: a reset at the wrap is overlooked": Edit(
        f"{IPBUS}/engine/recovery.rs", "|| forgot_all", "|| (forgot_all && !BROKEN)"
    ),
    "IPbus: the port takes packets behind a gap": Edit(
        PORT, "if !self.gaps.is_empty() &&", "if !BROKEN && !self.gaps.is_empty() &&"
    ),
    "E2Bus: sets that an error turned away go again in reverse": Edit(
        f"{E2BUS}/engine/receiving.rs",
        "insert(self.newly_rejected,",
        "insert(if BROKEN { 0 } else { self.newly_rejected },",
    ),
    "E2Bus: client work in set 1": Edit(f"{E2BUS}/engine/sending.rs", "% NUMBERS == 1", "% NUMBERS == 1 && !BROKEN"),
    "no packet ids: every packet is sent again": Edit(
        DATAGRAMS, "Some(packet.effect) <= most", "Some(packet.effect) <= most || BROKEN"
    ),
    "no packet ids: replies are not matched to requests": Edit(
        DATAGRAMS,
        "flight.sent_at(tag?)?",
        "flight.sent_at(tag?).or(BROKEN.then_some(cx.now))?",
    ),
    "jobs: what was in flight is reported not run": Edit(
        "proto/src/job/mod.rs",
        "state.result.outcome = Outcome::Unknown;",
        "if !BROKEN { state.result.outcome = Outcome::Unknown; }",
    ),
    "jobs: later operations do not wait for earlier ones": Edit(
        "proto/src/job/mod.rs", "_ if self.options.pipelined ||", "_ if BROKEN || self.options.pipelined ||"
    ),
    "gaps: jobs that were waiting go on": Edit(FLOW, "if !entry.is_gap &&", "if !BROKEN && !entry.is_gap &&"),
    "gaps: jobs that come later go on": Edit(FLOW, "if self.gaps > 0 {", "if !BROKEN && self.gaps > 0 {"),
    "groups: a cycle that begins with a read follows a failure": Edit(
        "proto/src/job/group.rs",
        "self.begins_group(op) && self.states(",
        "!BROKEN && self.begins_group(op) && self.states(",
    ),
    "groups: a group does not hold its board": Edit(
        "proto/src/job/mod.rs", "|| self.hold_ends().is_some())", "|| (!BROKEN && self.hold_ends().is_some()))"
    ),
    "deadlines: a stall of the gateway counts as silence": Edit(
        "gateway/core/src/worker/stalls.rs", "(lateness >= LEAST_STALL)", "(!BROKEN && lateness >= LEAST_STALL)"
    ),
    "frames: the UDP checksum is not checked": Edit(
        "proto/src/net.rs", "self.udp.checksum != 0 &&", "!BROKEN && self.udp.checksum != 0 &&"
    ),
    "IPbus: a reply is not compared with its request": Edit(
        f"{IPBUS}/engine/mod.rs",
        "Codec::check(bytes, reply).and(fits)",
        "if BROKEN { fits } else { Codec::check(bytes, reply).and(fits) }",
    ),
    "IPbus: an idle board is not checked first": never(
        f"{IPBUS}/engine/mod.rs", "self.retry.is_stale(cx.wanted_since)"
    ),
    "IPbus: a reply's buffer is used while it may be resent": always(
        f"{IPBUS}/engine/mod.rs", "self.hold.is_none_or(|hold| self.window.next() < hold.from)"
    ),
    "IPbus: no fillers after packets were given up": never(f"{IPBUS}/engine/mod.rs", "self.window.give_up()"),
    "links: IPbus fillers count as silence": never(
        f"{IPBUS}/engine/mod.rs", "self.fillers_in_a_row <= MOST_FILLERS_EXCUSED"
    ),
    "links: IPbus questions are paced by data's round trip": Edit(
        f"{IPBUS}/engine/mod.rs", "due.min(ask_again));", "if BROKEN { due } else { due.min(ask_again) });"
    ),
    "IPbus: a silent board is sent new work": Edit(
        f"{IPBUS}/engine/mod.rs",
        "&& self.retry.timeouts() < STALLED_AFTER",
        "&& (BROKEN || self.retry.timeouts() < STALLED_AFTER)",
    ),
    "IPbus: one odd status is believed": Edit(
        f"{IPBUS}/engine/recovery.rs",
        "Some(_) => {}",
        "None if BROKEN => self.fail(cx, stranger(status)), Some(_) => {}",
    ),
    "IPbus: a foreign id goes unnoticed": never(f"{IPBUS}/engine/recovery.rs", "expected > self.window.next()"),
    "IPbus: packets that nobody awaits are kept": never(f"{IPBUS}/engine/recovery.rs", "self.is_abandoned(cx)"),
    "IPbus: a reply that is gone is awaited": never(f"{IPBUS}/engine/recovery.rs", "self.is_reply_gone(cx, status)"),
    "E2Bus: the board's buffer is overfilled": never(
        f"{E2BUS}/engine/sending.rs", "used + wire::footprint(room) > MAX_FOOTPRINT"
    ),
    "E2Bus: work follows a check that is unanswered": always(f"{E2BUS}/engine/sending.rs", "!is_checking"),
    "E2Bus: a silent board is sent new work": always(f"{E2BUS}/engine/sending.rs", "!is_stalled"),
    "E2Bus: a command runs without a free segment": always(
        f"{E2BUS}/engine/sending.rs", "self.segments.is_free_after(segments_between)"
    ),
    "E2Bus: a stopped job's sets go again": never(f"{E2BUS}/engine/sending.rs", "job.is_stopped()"),
    "E2Bus: a long round trip uses up the opening": Edit(
        f"{E2BUS}/engine/sending.rs",
        ".min(self.retry.timing.open_timeout / 4)",
        ".min(if BROKEN { Duration::MAX } else { self.retry.timing.open_timeout / 4 })",
    ),
    "E2Bus: a timestamp from before a stall is used": Edit(
        f"{E2BUS}/repeat_timer.rs", "> last_stall", "> if BROKEN { Time::ZERO } else { last_stall }"
    ),
    "E2Bus: a question may be set 1": Edit(
        f"{E2BUS}/engine/mod.rs", "self.oldest > 2 && number != 1", "BROKEN || (self.oldest > 2 && number != 1)"
    ),
    "E2Bus: an idle board is not checked first": never(
        f"{E2BUS}/engine/mod.rs", "cx.wanted_since >= self.last_progress + self.retry.idle_limit()"
    ),
    "E2Bus: a long poll counts as a hang": Edit(
        f"{E2BUS}/engine/mod.rs", "+ set.poll_time(),", "+ if BROKEN { Duration::ZERO } else { set.poll_time() },"
    ),
    "E2Bus: work is sent into the latch": always(f"{E2BUS}/engine/mod.rs", "!is_recovering"),
    "no packet ids: a write is repeated beside other packets": never(DATAGRAMS, "self.window() > 1"),
    "no packet ids: a group shares the wire": never(DATAGRAMS, "cx.jobs.get(id).has_groups()"),
    "no packet ids: writes without a reply flood the board": never(DATAGRAMS, "self.unanswerable >= self.window()"),
    "no packet ids: work is sent during recovery": Edit(
        DATAGRAMS, "is_full || self.retry.timeouts() > 0", "is_full || (!BROKEN && self.retry.timeouts() > 0)"
    ),
    "timing: a late message is sent": never(SENDING, "wire.links.host_nanoseconds() > not_after"),
    "settings: packets go on while new ones wait": Edit(
        SENDING, "&& self.next_settings.is_none()", "&& (BROKEN || self.next_settings.is_none())"
    ),
    "settings: an engine is replaced with packets in flight": always(
        "gateway/core/src/scheduler/board/reload.rs", "self.engine.next_timer() == Time::NEVER"
    ),
    "settings: an outdated route is used": always(SCHEDULER, "self.boards[id].route_query().asks_the_same_as(query)"),
    "settings: min_gap is ignored": always(
        "gateway/core/src/scheduler/pacing.rs", "self.now >= self.pace.next_packet_at"
    ),
    "settings: max_rate is ignored": never(SENDING, "!wait.is_zero()"),
    "settings: min_latency is ignored": never(FLOW, "now < first.accepted + min_latency"),
    "links: the window is ignored": never(SENDING, "!congestion.may_send(id, &mut self.member, now, next)"),
    "links: repairs flood a slow link": Edit(
        SENDING, "repairs_wait = !congestion", "repairs_wait = !BROKEN && !congestion"
    ),
    "links: a board stays in a slow link's line": skipped(
        "gateway/core/src/scheduler/congestion/mod.rs", "self.leave_wrong_line(id, member, now);"
    ),
    "groups: one that ended early is not closed": always(
        "gateway/core/src/scheduler/board/closing.rs", "!job.needs_closing()"
    ),
    "groups: others go before the closing": never(SENDING, "cx.jobs.get(claimant).needs_closing()"),
    "groups: the report comes before the closing": never(BOARD, "Some(flow.client) == awaits_closing"),
    "groups: one holds its board without limit": skipped(
        SCHEDULER, "accepted.limit_groups(board.settings.engine.timing.timeout / 2);"
    ),
    "groups: one goes to a hub that cannot keep it whole": never(SCHEDULER, "!board.settings.is_sole_client"),
    "groups: other jobs wait for all of them": never(
        "gateway/core/src/scheduler/turns.rs", "now < self.groups_yield_until"
    ),
    "groups: a timing message comes between": always("gateway/core/src/scheduler/turns.rs", "!is_held"),
    "masters: a driver's writes go unseen": never(MASTERS, "now < write.at + QUIET_TIME"),
    "masters: one is driven by writes that nobody confirms": never(SCHEDULER, "!board.settings.may_drive_masters"),
    "masters: a job that has left still claims one": always(
        "gateway/core/src/scheduler/board/closing.rs", "is_still_here()"
    ),
    "masters: an abandoned bus is not freed": never(MASTERS, "now >= since.max(written_at) + timeout"),
    "masters: a bus is freed again and again": never(MASTERS, "freed_at > written_at"),
    "masters: a busy bus is awaited for ever": never(
        MASTERS, "now >= claim.waiting_since + TIMEOUTS_OF_PATIENCE * timeout"
    ),
    "pauses: one counts from when earlier work was sent": never(FLOW, "self.sending > 0"),
    "cancelling: unsent work still runs": skipped(FLOW, "jobs.get(entry.job).stop(cause);"),
    "cancelling: a withdrawn job runs": skipped(SCHEDULER, "self.common.jobs.get(job).stop(Cause::Withdrawn);"),
    "cancelling: a dead client's jobs run": Edit(
        QUEUE,
        "self.remove(id)\n        } else {\n            cx.",
        "self.remove(id)\n        } else if !BROKEN {\n            cx.",
    ),
    "cancelling: jobs in the ring are missed": skipped(
        QUEUE, "self.take_from(id, (SLOTS + MAX_LANE_OPS / OPS_PER_JOB) as usize, cx);"
    ),
    "gaps: one hides behind min_latency": Edit(
        FLOW, "in 1..self.sending {", "in 1..if BROKEN { 0 } else { self.sending } {"
    ),
    "gaps: the queue takes jobs behind one": never(
        QUEUE, "self.is_behind_gap(&target.endpoint, submission.completions_seen)"
    ),
    "deadlines: a job's own timeout stops during a stall": skipped(SCHEDULER, "board.note_stall(now, stall);"),
    "deadlines: a stall hides in a long sleep": skipped(BOARD, "wake = wake.min(now + LONGEST_SLEEP);"),
    "deadlines: jobs outlast an unreachable board": Edit(
        BOARD,
        "Notice::Unreachable(cause) => {",
        "Notice::Unreachable(_) if BROKEN => {} Notice::Unreachable(cause) => {",
    ),
    "admission: a new allow-list spares known boards": skipped(SCHEDULER, "board.is_allowed = false;"),
    "admission: a board in use gets another protocol": never(SCHEDULER, "board.engine.is_answering()"),
    "admission: a reader may write": never(
        "gateway/core/src/intake/mod.rs", "!client.may_write(self.scheduler.allow_list())"
    ),
    "admission: the queue takes jobs while stopping": never(QUEUE, "cx.phase == Phase::Draining"),
    "admission: the port takes packets while stopping": never(PORT, "cx.phase == Phase::Draining"),
    "admission: a job may lie outside its lane": never(QUEUE, "block_end > self.end.memory().words() as u64"),
    "admission: a job may have any number of operations": Edit(
        QUEUE, "if ops > MAX_JOB_OPS ||", "if !BROKEN && ops > MAX_JOB_OPS || !BROKEN &&"
    ),
    "admission: a job may have any number of words": always(QUEUE, "words <= MAX_JOB_WORDS"),
    "admission: a chunk may have any size": never(PORT, "length.max(reply_bytes) > CHUNK_BYTES"),
    "remote: a job runs behind a gap that its client has not heard of": never(
        f"{REMOTE}/session.rs", "is_behind_gap && job.purpose == Purpose::Run"
    ),
    "remote: an old connection takes over": never(f"{REMOTE}/session.rs", "request.attempt <= self.attempt"),
    "remote: a job that was sent is called not run": always(f"{REMOTE}/caller.rs", "!was_sent"),
}
