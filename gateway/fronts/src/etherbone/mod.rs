//! Standard EtherBone, as eb-tools speak it. Over TCP that is a probe, and then bare records of 32 bits.

mod cycle;
pub mod udp;

use std::time::Duration;

use anyhow::{Result, ensure};
use crateway_proto::datagram::stream::standard;
use cycle::Cycle;

use crate::tcp::Client;

/// A client that has been silent for this long in the middle of a cycle is waiting for the values read so far.
const WAITS_FOR_READS_AFTER: Duration = Duration::from_millis(100);
const GIVES_UP_ON_WRITES_AFTER: Duration = Duration::from_secs(2);

pub fn serve(client: &mut Client) -> Result<()> {
    if !client.has_request() {
        return Ok(());
    }
    let answer = standard::answer_probe(client.read()?);
    let answer = answer.ok_or_else(|| client.malformed("the stream does not start with a probe"))?;
    client.write(&answer.reply)?;
    let mut cycle = Cycle::default();
    while answer.is_agreed && client.has_request() {
        let head = standard::parse_head(client.read()?);
        let body = client.read_body(&head)?;

        cycle.add(head, body)?;
        if head.ends_cycle() || waits_for_reads(client, &cycle)? {
            let reply = cycle.run(&mut client.gateway, &client.board)?;
            client.write(&reply)?;
        }
        if head.ends_cycle() {
            cycle = Cycle::default();
        }
    }
    ensure!(!cycle.has_writes(), "the client left in the middle of a cycle, so none of its writes has run");
    Ok(())
}

/// A cycle cannot outlive its datagram. So reads can be answered early, but writes would be cut off from the rest.
fn waits_for_reads(client: &mut Client, cycle: &Cycle) -> Result<bool> {
    if !cycle.has_reads() {
        return Ok(false);
    }
    if !cycle.has_writes() {
        return client.stays_silent_for(WAITS_FOR_READS_AFTER);
    }
    ensure!(
        !client.stays_silent_for(GIVES_UP_ON_WRITES_AFTER)?,
        "the client waits for a reply in the middle of a cycle with writes, which cannot be kept whole; none of them has run"
    );
    Ok(false)
}
