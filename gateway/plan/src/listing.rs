//! What a plan would write to one board, in words.

use std::io::{self, Write};

use crateway::{Board, Change};
use crateway_text::printable;

use crate::action::{Action, ChipOrder, Kind, with_conditions};
use crate::inspect::Wanted;
use crate::plan::Plan;

/// Of a longer block, only so many words are shown.
const SHOWN_WORDS: usize = 8;

impl Plan {
    /// For `--dry-run --list`: a line for each write, board by board.
    #[doc(hidden)]
    pub fn list_writes(&self, out: &mut impl Write) -> io::Result<()> {
        for (stage, (board, program)) in
            self.stages.iter().flat_map(|stage| stage.boards.iter().map(move |it| (stage, it)))
        {
            writeln!(out, "{board}, {}:", printable(&stage.name))?;
            for actions in program.iter() {
                for (action, is_conditional) in with_conditions(actions) {
                    let condition = if is_conditional { ", if its \"when\" holds" } else { "" };
                    if let Kind::Restore(wanted) = &action.kind {
                        list_restored(
                            board,
                            wanted,
                            &format!("(line {}, if it differs{condition})", action.line),
                            out,
                        )?;
                    }
                    let Some(what) = describe(&action.kind) else { continue };
                    writeln!(
                        out,
                        "    {}{} {what}  (line {}{condition})",
                        printable(&action.name),
                        address(board, action),
                        action.line
                    )?;
                }
            }
        }
        Ok(())
    }
}

fn list_restored(board: &Board, wanted: &Wanted, remark: &str, out: &mut impl Write) -> io::Result<()> {
    if let Some(obstacle) = wanted.obstacle {
        return writeln!(out, "    nothing: {obstacle}");
    }
    for part in wanted.parts.iter().filter(|part| part.bits != 0) {
        let value = crateway::field_of(part.value, part.field());
        writeln!(out, "    {} at {:#010x} = {value:#x}  {remark}", printable(&part.name(board)), part.address)?;
    }
    wanted
        .chips
        .iter()
        .try_for_each(|part| writeln!(out, "    {} = {:#x}  {remark}", printable(&part.name), part.value))
}

fn address(board: &Board, action: &Action) -> String {
    let is_chip = matches!(action.kind.once_decided(), Kind::Chip(_));
    let span = board.span_of(action.register).ok().filter(|span| !is_chip && !span.is_on_sdb_device);
    span.map(|span| format!(" at {:#010x}", span.address)).unwrap_or_default()
}

fn words(words: impl ExactSizeIterator<Item = u32>) -> String {
    let count = words.len();
    let shown: Vec<_> = words.take(SHOWN_WORDS).map(|word| format!("{word:#x}")).collect();
    format!("= {}{}", shown.join(" "), if count > SHOWN_WORDS { format!(" … ({count} words)") } else { String::new() })
}

/// None if it writes nothing.
fn describe(kind: &Kind) -> Option<String> {
    Some(match kind {
        Kind::Write(word) => words([*word].into_iter()),
        Kind::Load(block) => words(block.iter().copied()),
        Kind::Modify(Change::Bits { and, or }) => format!("= itself & {and:#x} | {or:#x}"),
        Kind::Modify(Change::Add(addend)) => format!("+= {addend:#x}"),
        Kind::Modify(Change::Xor(bits)) => format!("^= {bits:#x}"),
        Kind::Chip(access) => match &access.order {
            ChipOrder::Write(bytes) => words(access.chip.values_of(bytes).into_iter()),
            ChipOrder::Modify { change, .. } => describe(&Kind::Modify(*change))?,
            _ => return None,
        },
        Kind::Later(later) => describe(&later.1).map(|_| format!("= a value from {}", later.0.names().join(", ")))?,
        _ => return None,
    })
}
