//! Marking steps of a job as a group.

use crateway_proto::job::{Grouping, Op};

use crate::{Error, Job};

impl Job<'_> {
    /// The steps from here to [`Job::end_group`] are a group: no other client's packet comes between them.
    ///
    /// A group fails if it holds its board for longer than half of the board's `timeout`, 500 ms by default.
    /// On EtherBone, one that only reads and writes is one bus cycle in one datagram. All of that cycle runs
    /// even after a bus error, and a job is refused whole if such a group does not fit.
    pub fn begin_group(&mut self) -> Result<(), Error> {
        if self.open_group.is_some() {
            return Err(Error::Input("a group cannot begin inside another".to_owned()));
        }
        self.open_group = Some(self.ops.len() as u32);
        Ok(())
    }

    /// Ends the group that [`Job::begin_group`] began. Neither of the two is a step.
    pub fn end_group(&mut self) -> Result<(), Error> {
        let first = self.open_group.ok_or_else(|| Error::Input("no group has been begun".to_owned()))?;
        if self.ops[first as usize..].iter().any(|(op, _)| op.block().is_some_and(|block| block.count == 0)) {
            return Err(Error::Input("a group cannot hold a block of no words".to_owned()));
        }
        if matches!(self.ops.last(), Some((Op::Claim(_), _))) {
            // All of its transfers were left out, and a group cannot end with a claim.
            self.fence()?;
        }
        self.groups.push(first..self.ops.len() as u32);
        self.open_group = None;
        Ok(())
    }

    pub(crate) fn check_groups_are_ended(&self) -> Result<(), Error> {
        self.open_group.map_or(Ok(()), |step| Err(Error::Input(format!("the group from step {step} on has no end"))))
    }

    /// The reverse of [`Job::grouping_of`], for the step that has just been added.
    pub(crate) fn group_last_step(&mut self, grouping: Grouping) {
        let step = self.ops.len() as u32 - 1;
        match grouping {
            Grouping::Alone => {}
            Grouping::Continues => _ = self.open_group.get_or_insert(step),
            Grouping::Ends => self.groups.push(self.open_group.take().unwrap_or(step)..step + 1),
        }
    }

    #[inline]
    pub(crate) fn grouping_of(&self, step: u32) -> Grouping {
        match self.groups.get(self.groups.partition_point(|group| group.end <= step)) {
            Some(group) if group.start <= step && step + 1 == group.end => Grouping::Ends,
            Some(group) if group.start <= step => Grouping::Continues,
            _ => Grouping::Alone,
        }
    }
}
