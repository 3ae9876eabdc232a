//! The habits of the clock chips whose exports name their part.

use crateway::Framing;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    /// The Si534x, Si538x and Si539x.
    Si534x,
    /// Those of DSPLLsim, such as the Si5326.
    Si532x,
    /// The Si5338 and its like.
    Si5338,
    Other,
}

/// Resets and frequency steps, and then the strobes that make new dividers and bandwidths count.
const SI534X_STROBES: [u32; 18] = [
    0x001c, 0x001d, 0x001e, 0x0230, 0x023f, 0x030c, 0x0317, 0x0322, 0x032d, 0x0338, 0x0414, 0x0420, 0x0514, 0x0520,
    0x0614, 0x0620, 0x0715, 0x0721,
];
/// It resets the chip, and starts its calibration.
const SI532X_STROBE: u32 = 136;
const SI5338_SOFT_RESET: u32 = 246;
const SI5338_PAGE: u8 = 255;

impl Family {
    /// `part` is the number after "Si".
    pub fn of(part: Option<u16>, framing: Framing) -> Family {
        match part {
            Some(5340..=5349 | 5380..=5399) => Family::Si534x,
            Some(5316 | 5319 | 5324..=5328 | 5367..=5369) => Family::Si532x,
            Some(5335 | 5338 | 5356) => Family::Si5338,
            None if framing == Framing::Si534x => Family::Si534x,
            _ => Family::Other,
        }
    }

    pub fn needs_framing_on_spi(self) -> bool {
        matches!(self, Family::Si534x | Family::Si532x)
    }

    pub fn needs_masks(self) -> bool {
        self == Family::Si5338
    }

    /// The register with which its file turns the page, and then counts from 0 again.
    pub fn page_register_in_file(self) -> Option<u8> {
        (self == Family::Si5338).then_some(SI5338_PAGE)
    }

    /// Such a register reads as 0 again as soon as it has acted.
    pub fn clears_by_itself(self, register: u32) -> bool {
        match self {
            Family::Si534x => SI534X_STROBES.contains(&register),
            Family::Si532x => register == SI532X_STROBE,
            Family::Si5338 => register == SI5338_SOFT_RESET,
            Family::Other => false,
        }
    }
}
