//! Submitting jobs and waiting for just those. The reports of other jobs are kept for their caller.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::transport::Destination;
use crate::{Cause, Error, Gateway, Job, Report, Ticket};

const ASK_TO_CANCEL_EVERY: Duration = Duration::from_millis(20);

impl Gateway {
    /// Runs a job and waits for its report. A job that fails still gives `Ok`: see
    /// [`Report::into_result`].
    pub fn run(&mut self, job: &Job) -> Result<Report, Error> {
        self.run_into(job, None)
    }

    /// Runs any number of jobs, on all their boards at once, and returns their reports in the same order.
    pub fn run_all<'j>(&mut self, jobs: impl IntoIterator<Item = &'j Job<'j>>) -> Vec<Report> {
        let mut tickets = Vec::new();
        let mut reports = HashMap::new();
        let mut is_cancelled = false;
        for job in jobs {
            let submitted = self.submit_when_room(job, &mut is_cancelled, |gateway, report| {
                // A failure stays uncollected, and so keeps later jobs off its board.
                if tickets.binary_search(&report.ticket).is_ok() && !report.summary.leaves_gap() {
                    let _ = reports.insert(report.ticket, report);
                } else {
                    gateway.ready.push_back(report)
                }
            });
            let ticket = match submitted {
                Ok(ticket) => ticket,
                Err(Error::Input(_)) => self.refuse_later(job, Cause::Unsupported),
                Err(_) => self.refuse_later(job, Cause::GatewayLost),
            };
            reports.extend(self.ready.pop_back_if(|report| report.ticket == ticket).map(|report| (ticket, report)));
            tickets.push(ticket);
        }
        loop {
            let (ours, others) = self.ready.drain(..).partition(|report| tickets.binary_search(&report.ticket).is_ok());
            self.ready = others;
            reports.extend(ours.into_iter().map(|report| (report.ticket, report)));
            if reports.len() == tickets.len() {
                return tickets.iter().filter_map(|ticket| reports.remove(ticket)).collect();
            }
            let report = self.collect_or_cancel(&mut None, &mut is_cancelled);
            self.ready.extend(report);
        }
    }

    /// `keep` takes the reports that have to be collected to make room.
    #[inline]
    fn submit_when_room(
        &mut self,
        job: &Job,
        is_cancelled: &mut bool,
        mut keep: impl FnMut(&mut Gateway, Report),
    ) -> Result<Ticket, Error> {
        while !*is_cancelled {
            match self.submit(job) {
                Err(Error::QueueFull) if self.has_jobs_with_gateway() => {
                    if let Some(report) = self.collect_or_cancel(&mut None, is_cancelled) {
                        keep(self, report);
                    }
                }
                submitted => return submitted,
            }
        }
        Ok(self.refuse_later(job, Cause::Cancelled))
    }

    /// If there is a `destination`, the words read may go there instead of into the report.
    #[inline]
    pub(crate) fn run_into(&mut self, job: &Job, destination: Option<&mut [u32]>) -> Result<Report, Error> {
        let mut is_cancelled = false;
        #[cfg(feature = "embed")]
        let submitted = self.submit_and_work(job);
        #[cfg(not(feature = "embed"))]
        let submitted = None;
        let keep = |gateway: &mut Gateway, report| gateway.ready.push_back(report);
        let ticket = submitted.unwrap_or_else(|| self.submit_when_room(job, &mut is_cancelled, keep))?;
        let mut destination = destination.map(|words| (ticket, words));
        while self.ready.back().is_none_or(|report| report.ticket != ticket) && self.has_jobs_with_gateway() {
            match self.collect_or_cancel(&mut destination, &mut is_cancelled) {
                Some(report) if report.ticket == ticket => return Ok(report),
                other => self.ready.extend(other),
            }
        }
        // It was refused here, or the gateway is lost and every open job has been given a report.
        let index = self.ready.iter().rposition(|report| report.ticket == ticket);
        index.and_then(|index| self.ready.remove(index)).ok_or(Error::Disconnected)
    }

    #[inline]
    fn collect_or_cancel(&mut self, destination: &mut Destination, is_cancelled: &mut bool) -> Option<Report> {
        if !*is_cancelled && self.is_told_to_cancel() {
            *is_cancelled = true;
            self.cancel();
        }
        self.collect(self.should_cancel.as_ref().map(|_| ASK_TO_CANCEL_EVERY), destination)
    }

    /// For a loop of your own over [`Gateway::wait`]: asks the function of [`Gateway::cancel_when`], if 20 ms have passed.
    #[inline]
    pub fn is_told_to_cancel(&mut self) -> bool {
        if self.should_cancel.is_none() || self.last_asked.elapsed() < ASK_TO_CANCEL_EVERY {
            return false;
        }
        self.last_asked = Instant::now();
        self.should_cancel()
    }

    pub(crate) fn should_cancel(&mut self) -> bool {
        self.should_cancel.as_mut().is_some_and(|ask| ask())
    }
}
