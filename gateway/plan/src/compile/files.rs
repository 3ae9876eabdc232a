//! The steps that take their values from a file: `load` and `apply`.

use crateway::{FileError, Mode, Register, internal};
use toml::Value;

use super::chips::Device;
use super::keys::Keys;
use super::{Compiler, Fault, text_of};
use crate::action::Kind;
use crate::settings::Order;
use crateway_text::cell::in_width;

impl Compiler<'_, '_> {
    pub(super) fn load(&mut self, keys: &Keys, name: &str, register: Register) -> Result<(), Fault> {
        let path = self.path(keys.need("file")?)?;
        let radix = keys.get("radix").map(|radix| self.scope.word(radix)).transpose()?;
        if radix.is_some_and(|radix| ![2, 8, 10, 16].contains(&radix)) {
            return Err("radix must be 2, 8, 10 or 16".into());
        }
        let file = self.source.files.words(&path, radix, &mut self.source.budget).map_err(text_of)?;
        let bits = internal::bits_of(self.board, register).unwrap_or(u32::BITS);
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
            let start = internal::skip_words(self.board, register, run.offset).map_err(text_of)?;
            self.add_verified(kind, keys, name, start)?;
        }
        Ok(())
    }

    fn is_one_value_in_many_words(&self, name: &str) -> bool {
        self.mode_of(name) == Some(Mode::Block) && internal::is_wide(self.board, name.into()).unwrap_or(true)
    }

    pub(super) fn apply(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        let path = self.path(subject)?;
        let settings =
            self.source.files.settings(&path, self.source.roster, &mut self.source.budget).map_err(Fault::in_file)?;
        let device = self.device(keys)?;
        if settings.depends_on_board() {
            self.scope.depends_on_board.set(true);
        }
        let outer_context = self.context.take();
        for row in settings.rows_for(self.board.name()) {
            self.context = Some(format!("{}:{}", path.display(), row.line).into());
            self.follow(&row.order, keys, device.as_ref()).map_err(|cause| {
                Fault::Placed(FileError::at(&path, row.line, format!("{cause} (board {})", self.board)))
            })?;
        }
        self.context = outer_context;
        Ok(())
    }

    fn follow(&mut self, order: &Order, keys: &Keys, device: Option<&Device>) -> Result<(), String> {
        match order {
            Order::Unread => Err(
                "the board could not be read for this snapshot, so it cannot be restored; leave it out with --except"
                    .to_owned(),
            ),
            Order::Pause(time) => self.add(Kind::Sleep(*time), None, "", keys.line),
            Order::Write { register, value } if let Some(device) = device => {
                self.chip_write(keys, device, crateway_text::parse_word(register)?, [*value].into_iter())
            }
            Order::Write { register: name, value } => {
                let register = Register::parse(name, self.board);
                self.add_verified(self.write_signed(register, *value)?, keys, name, register)
            }
        }
    }

    fn write_signed(&self, register: Register, value: i128) -> Result<Kind, String> {
        let bits = internal::bits_of(self.board, register).map_err(text_of)?;
        self.write(register, &in_width(value, bits)?)
    }

    fn path(&self, value: &Value) -> Result<std::path::PathBuf, String> {
        Ok(self.document.beside(self.text(value)?))
    }
}
