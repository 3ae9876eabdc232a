//! From the rows of a chip's file to the accesses that apply it.

mod families;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crateway::{Board, Change, Chip, FileError, Framing};
use crateway_text::parse_word;
use families::Family;

use crate::action::{Action, ChipOrder, JobBuilder, Kind, chip_value};
use crate::device::{Device, DeviceRegister};
use crate::memory::Budget;
use crate::origin::Origin;
use crate::plan::{Plan, Stage};
use crate::select::Roster;
use crate::settings::{Order, Setting, Settings};

const BYTES_PER_ACTION: u64 = 512;

/// One thing to do, with the row that asks for it.
pub struct Access {
    pub kind: Kind,
    /// Of the register. Empty for a pause.
    pub name: String,
    pub line: usize,
}

/// What the file leaves in one register: the value, and the bits of it that the file has set.
struct Left {
    register: DeviceRegister,
    value: u32,
    mask: u32,
    line: usize,
}

struct Translator<'a> {
    device: &'a Device,
    family: Family,
    /// The device's own, but for a chip whose file turns its pages by itself.
    chip: Arc<Chip>,
    /// The register by which the file turns the page, if its rows then count from 0 again.
    page_register: Option<u32>,
    /// The last that the file has turned to.
    page: Option<u32>,
    accesses: Vec<Access>,
    left: BTreeMap<u32, Left>,
}

/// All the rows are written before any is verified, since a clock chip's first rows stop it until its last have run.
pub fn accesses(
    path: &Path,
    file: &Settings,
    board: &Board,
    device: &Device,
    verifies: bool,
) -> Result<Vec<Access>, FileError> {
    let rows = file.rows_for(board.name());
    let at = |line, cause: String| FileError::at(path, line, format!("{cause} (board {board})"));
    let (first_line, last_line) = (rows.first().map_or(1, |row| row.line), rows.last().map_or(1, |row| row.line));
    if let Some(line) = file.unheeded_line {
        let cause =
            "a mask or a pause counts only in a file without a board column; give each board's chip its own file";
        return Err(at(line, cause.to_owned()));
    }
    let mut translator = Translator::new(file, &rows, device).map_err(|cause| at(first_line, cause))?;
    for row in &rows {
        translator.add(&row.order, row.line).map_err(|cause| at(row.line, cause))?;
    }
    if verifies {
        let has_frames = rows.iter().any(|row| matches!(row.order, Order::Frame(_)));
        translator.add_verifying(has_frames).map_err(|cause| at(first_line, cause))?;
    }
    translator.leave_on_last_page(last_line).map_err(|cause| at(last_line, cause))?;
    Ok(translator.accesses)
}

/// A register's number above 0xff includes its page.
fn names_its_page(row: &Setting) -> bool {
    let Order::Write { register, .. } = &row.order else { return false };
    parse_word(register).is_ok_and(|number| number > 0xff)
}

impl<'a> Translator<'a> {
    fn new(file: &Settings, rows: &[&Setting], device: &'a Device) -> Result<Translator<'a>, String> {
        let mut settings = device.chip.settings();
        let family = Family::of(file.part, settings.framing);
        let part = file.part.unwrap_or_default();
        if family.needs_framing_on_spi() && device.chip.is_on_spi() && settings.framing == Framing::Plain {
            return Err(format!(
                "the file is for a Si{part}, which on SPI takes commands; give the device framing = \"si534x\""
            ));
        }
        if family.needs_masks() && !file.has_masks() {
            return Err(format!(
                "some bits of a Si{part} must not be written, its own address among them, and this export does not say which; \
have ClockBuilder export the C header file, which has a mask for each register"
            ));
        }
        settings.page_register = settings.page_register.or(family.page_register_in_file());
        let chip = Arc::new(device.chip.with_settings(settings).map_err(|error| error.to_string())?);
        let turns_pages = settings.register_bytes == 1 && !rows.iter().any(|row| names_its_page(row));
        let page_register =
            family.page_register_in_file().or(settings.page_register.filter(|_| turns_pages)).map(u32::from);
        Ok(Translator { device, family, chip, page_register, page: None, accesses: Vec::new(), left: BTreeMap::new() })
    }

    fn push(&mut self, kinds: impl IntoIterator<Item = Kind>, name: &str, line: usize) {
        self.accesses.extend(kinds.into_iter().map(|kind| Access { kind, name: name.to_owned(), line }));
    }

    fn add(&mut self, order: &Order, line: usize) -> Result<(), String> {
        match order {
            Order::Pause(time) => self.push([Kind::Sleep(*time)], "", line),
            Order::Frame(bytes) => self.add_frame(bytes, line)?,
            Order::Write { register, value, mask } => self.add_write(register, *value, *mask, line)?,
        }
        Ok(())
    }

    /// A frame has the register's number in it already.
    fn add_frame(&mut self, bytes: &[u8], line: usize) -> Result<(), String> {
        let mut settings = crateway::ChipSettings::default();
        settings.register_bytes = 0;
        settings.prescale = self.chip.settings().prescale;
        settings.mode = self.chip.settings().mode;
        let chip = Arc::new(self.chip.with_settings(settings).map_err(|error| error.to_string())?);
        let bare = DeviceRegister { chip, number: 0, name: self.device.name.clone() };
        self.push([bare.access(ChipOrder::Write(bytes.into()))], &bare.name, line);
        Ok(())
    }

    fn add_write(&mut self, register: &str, value: i128, mask: Option<i128>, line: usize) -> Result<(), String> {
        let named = self.device.register_named(register);
        let number = named.as_ref().map_or_else(|| parse_word(register), |named| Ok(named.number))?;
        // Each transfer selects its own page, so that no other client can turn it in between.
        if self.page_register == Some(number) && mask != Some(0) {
            self.page = Some(chip_value(&self.chip, value)?);
            return Ok(());
        }
        let on_page = self.device.register(self.page.unwrap_or(0) << 8 | number);
        let register = named.unwrap_or_else(|| DeviceRegister { chip: self.chip.clone(), ..on_page });
        let all = register.chip.value_mask();
        let mask = mask.map_or(Ok(all), |mask| chip_value(&register.chip, mask))?;
        let value = chip_value(&register.chip, value)? & mask;
        if mask == all {
            self.push(register.writes(&[value])?, &register.name, line);
        } else if mask != 0 {
            let change = Change::Bits { and: !mask, or: value };
            self.push([register.access(ChipOrder::Modify { change, compared: !mask })], &register.name, line);
        }
        let (earlier, earlier_mask) = self.left.get(&register.number).map_or((0, 0), |left| (left.value, left.mask));
        let left = Left { value: earlier & !mask | value, mask: earlier_mask | mask, line, register };
        self.left.insert(left.register.number, left);
        Ok(())
    }

    fn add_verifying(&mut self, has_frames: bool) -> Result<(), String> {
        if has_frames {
            return Err("the frames of this export cannot be read back; verify the chip with a check".to_owned());
        }
        self.device.check_can_verify()?;
        for (number, Left { register, value, mask, line }) in std::mem::take(&mut self.left) {
            let is_page_register = self.chip.settings().page_register == Some(number as u8);
            let keeps_it = !self.family.clears_by_itself(number) && self.device.keeps_its_value(number);
            if mask != 0 && keeps_it && !is_page_register {
                self.push([register.access(ChipOrder::Verify { values: [value].into(), mask })], &register.name, line);
            }
        }
        Ok(())
    }

    /// As the file itself does, for the steps and programs that know of no pages.
    fn leave_on_last_page(&mut self, line: usize) -> Result<(), String> {
        if let Some((page_register, page)) = self.page_register.zip(self.page) {
            let register = self.device.register(page_register);
            self.push(register.writes(&[page])?, &register.name, line);
        }
        Ok(())
    }
}

impl Plan {
    /// A plan that applies one file to one chip, as an `apply` step with a `device` does. Nothing is sent.
    pub fn for_chip_file(board: &Board, chip: &Chip, path: impl AsRef<Path>, verify: bool) -> Result<Plan, FileError> {
        let path = path.as_ref();
        let text = crateway_text::read_text(path, crate::words::MAX_TEXT_BYTES)?;
        let roster = Roster::new(None, [board.name()].into_iter());
        let mut budget = Budget::half_of_what_is_allowed();
        let file = Settings::parse(path, &text, &roster, &mut budget)?;
        let device = Device::new(board, chip.name(), chip.clone());
        let mut actions = Vec::new();
        for Access { kind, name, line } in accesses(path, &file, board, &device, verify)? {
            let at = |cause: String| FileError::at(path, line, cause);
            JobBuilder::trial(board, false, &kind, 0.into(), &name).map_err(|error| at(error.to_string()))?;
            budget.take(BYTES_PER_ACTION).map_err(at)?;
            actions.push(Action {
                kind,
                register: 0.into(),
                name: name.into(),
                line: line as u32,
                is_audited: true,
                context: None,
            });
        }
        if actions.is_empty() {
            return Err(FileError::of(path, "it has no rows for this chip"));
        }
        let boards = vec![(board.clone(), [actions.into()].into())];
        let stage = Stage { name: path.display().to_string(), is_repeatable: false, is_required: false, boards };
        let origin = Origin::of_file(path, crc32fast::hash(text.as_bytes()));
        Ok(Plan { stages: vec![stage], emulate_modify: false, warnings: file.warnings, files: Vec::new(), origin })
    }
}
