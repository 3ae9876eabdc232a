//! The steps that take their values from a file: `load` and `apply`.

use std::path::Path;
use std::sync::Arc;

use crateway::{FileError, Mode, Register};
use crateway_text::cell::in_width;
use toml::Value;

use super::keys::Keys;
use super::{Compiler, Fault, text_of};
use crate::action::Kind;
use crate::chip_file::{self, Access};
use crate::data::{Applied, SnapshotFile};
use crate::inspect::{Obstacle, Wanted};
use crate::settings::Order;
use crate::words::Hints;

/// With what the run keeps of it, if it differs.
const BYTES_PER_RESTORED_WORD: u64 = 384;
const NEEDS_DEVICE: &str = "this file is for a chip, so the step needs a device";

impl Compiler<'_, '_> {
    pub(super) fn load(&mut self, keys: &Keys, name: &str, register: Register) -> Result<(), Fault> {
        let path = self.path(keys.need("file")?)?;
        let radix = keys.get("radix").map(|radix| self.scope.word(radix)).transpose()?;
        if radix.is_some_and(|radix| ![2, 8, 10, 16].contains(&radix)) {
            return Err("radix must be 2, 8, 10 or 16".into());
        }
        let bytes = keys.get("bytes").map(|bytes| self.text(bytes)?.parse()).transpose()?;
        let file = self.source.files.words(&path, Hints { radix, bytes }, &mut self.source.budget).map_err(text_of)?;
        let bits = self.board.bits_of(register).unwrap_or(u32::BITS);
        let has_addresses = file.runs.iter().any(|run| run.offset > 0);
        if has_addresses && (keys.flag("fifo")? || keys.flag("falling")? || self.mode_of(name) == Some(Mode::Port)) {
            return Err(
                format!("{} has @ addresses, which a port or a falling block cannot take", path.display()).into()
            );
        }
        for run in &file.runs {
            let kind = match run.words[..] {
                [_] if self.is_one_value_in_many_words(name) && !has_addresses => {
                    return Err(
                        format!("{name:?} has several words, and {} only one; use write", path.display()).into()
                    );
                }
                [word] if file.has_negatives && bits < u32::BITS => {
                    self.write_signed(register, (word as i32).into())?
                }
                _ => Kind::Load(run.words.clone()),
            };
            let start = self.board.skip_words(register, run.offset).map_err(text_of)?;
            self.add_verified(kind, keys, name, if file.has_open_byte_order { start.byte_image() } else { start })?;
        }
        Ok(())
    }

    fn is_one_value_in_many_words(&self, name: &str) -> bool {
        self.mode_of(name) == Some(Mode::Block) && self.board.is_wide(name.into()).unwrap_or(true)
    }

    pub(super) fn apply(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        let path = self.path(subject)?;
        let applied =
            self.source.files.applied(&path, self.source.roster, &mut self.source.budget).map_err(Fault::in_file)?;
        let device = self.device_of(keys)?;
        let settings = match (applied, &device) {
            (Applied::Rows(settings), _) => settings,
            (Applied::Snapshot(snapshot), None) => return self.restore(keys, &path, &snapshot),
            (Applied::Snapshot(_), Some(_)) => return Err("a snapshot is for a board, and takes no device".into()),
        };
        if settings.depends_on_board() {
            self.scope.depends_on_board.set(true);
        }
        let outer_context = self.context.take();
        let board = self.board;
        let at = |line, cause| Fault::Placed(FileError::at(&path, line, format!("{cause} (board {board})")));
        if let Some(device) = device {
            let accesses = chip_file::accesses(&path, &settings, board, &device, keys.flag("verify")?);
            for Access { kind, name, line } in accesses.map_err(Fault::Placed)? {
                self.context = Some(format!("{}:{line}", path.display()).into());
                self.add(kind, None, &name, keys.line).map_err(|cause| at(line, cause))?;
            }
        } else if settings.is_export {
            return Err(NEEDS_DEVICE.into());
        } else {
            for row in settings.rows_for(board.name()) {
                self.context = Some(format!("{}:{}", path.display(), row.line).into());
                self.follow(&row.order, keys).map_err(|fault| match fault {
                    Fault::Here(cause) => at(row.line, cause),
                    placed => placed,
                })?;
            }
        }
        self.context = outer_context;
        Ok(())
    }

    fn follow(&mut self, order: &Order, keys: &Keys) -> Result<(), Fault> {
        let (name, value) = match order {
            Order::Pause(time) => return Ok(self.add(Kind::Sleep(*time), None, "", keys.line)?),
            Order::Write { register, value, mask: None } => (register, *value),
            Order::Write { .. } | Order::Frame(_) => return Err(NEEDS_DEVICE.into()),
        };
        if let Some((device, register)) = self.on_chip_by_name(name)? {
            return Ok(self.chip_write(keys, &device, &register, [value].into_iter())?);
        }
        let register = Register::parse(name, self.board);
        Ok(self.add_verified(self.write_signed(register, value)?, keys, name, register)?)
    }

    fn restore(&mut self, keys: &Keys, path: &Path, file: &SnapshotFile) -> Result<(), Fault> {
        self.refuse_in_group("the restoring of a snapshot")?;
        self.scope.depends_on_board.set(true);
        let wanted = self.source.files.wanted(file, self.board).map_err(|error| match error {
            crateway::Error::File(error) => Fault::Placed(error),
            other => Fault::Here(other.to_string()),
        })?;
        match wanted.obstacle {
            Some(obstacle @ Obstacle::Unread { line }) => {
                let cause = format!("{obstacle}; leave it out with --except (board {})", self.board);
                return Err(Fault::Placed(FileError::at(path, line as usize, cause)));
            }
            Some(Obstacle::NoRows) => {}
            None => self.source.files.warn_once(FileError::of(path, format!("left out: {}", wanted.left_out))),
        }
        let Wanted { parts, chips, .. } = &wanted;
        self.spend(parts.len() + chips.len())?;
        self.source.budget.take(BYTES_PER_RESTORED_WORD * (parts.len() + chips.len()) as u64)?;
        let outer_context = self.context.replace(path.display().to_string().into());
        self.add(Kind::Restore(Arc::new(wanted)), None, "", keys.line)?;
        self.context = outer_context;
        Ok(())
    }

    fn write_signed(&self, register: Register, value: i128) -> Result<Kind, String> {
        let bits = self.board.bits_of(register).map_err(text_of)?;
        self.write(register, &in_width(value, bits)?)
    }

    fn path(&self, value: &Value) -> Result<std::path::PathBuf, String> {
        Ok(self.document.beside(self.text(value)?))
    }
}
