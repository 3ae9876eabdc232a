//! From a value in a register's unit to the bits that are written.

use crateway::{Formula, Meaning};

/// A formula that is no straight line is undone by trying every raw value.
const MOST_BITS_TO_SEARCH: u32 = 16;
/// From here on, a double stands for several whole numbers.
const INEXACT_FROM: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// A value to write, in its register's unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setpoint {
    /// Exact at any width.
    Whole(i128),
    /// With a formula, the nearest step is taken. Without one, it must be a whole number.
    Real(f64),
}

/// Why no value can be turned into this register's bits.
pub fn obstacle(meaning: &Meaning) -> Option<String> {
    if meaning.range().is_none() {
        Some("it has more than 64 bits".to_owned())
    } else if meaning.converted_range().is_none() && meaning.bits > MOST_BITS_TO_SEARCH {
        Some(format!("its formula is no straight line, and it has more than {MOST_BITS_TO_SEARCH} bits"))
    } else {
        None
    }
}

impl Setpoint {
    pub(super) fn raw(self, meaning: &Meaning) -> Result<u64, String> {
        let (least, greatest) = meaning.range().ok_or("it has more than 64 bits")?;
        let number = match (self, &meaning.formula) {
            (Setpoint::Real(value), _) if !value.is_finite() => return Err(format!("{value} is no number")),
            (Setpoint::Whole(value), None) => value,
            (Setpoint::Real(value), None) if value.fract() != 0.0 || value.abs() >= INEXACT_FROM => {
                return Err(format!("{value:?} is not exactly a whole number"));
            }
            (Setpoint::Real(value), None) => value as i128,
            (_, Some(formula)) => match formula.line() {
                Some((slope, offset)) => ((self.real() - offset) / slope).round() as i128,
                None => search(formula, least, greatest, self.real())?,
            },
        };
        if !(least..=greatest).contains(&number) {
            let (least, greatest) = meaning.converted_range().unwrap_or_default();
            return Err(out_of_range(self.real(), least, greatest));
        }
        Ok(number as u64 & u64::MAX >> (u64::BITS - meaning.bits))
    }

    fn real(self) -> f64 {
        match self {
            Setpoint::Whole(value) => value as f64,
            Setpoint::Real(value) => value,
        }
    }
}

fn out_of_range(value: f64, least: f64, greatest: f64) -> String {
    format!("{value:?} does not fit; its values run from {least:?} to {greatest:?}")
}

/// The raw number that the formula takes nearest to `wanted`.
fn search(formula: &Formula, first: i128, last: i128, wanted: f64) -> Result<i128, String> {
    let (mut least, mut greatest) = (f64::INFINITY, f64::NEG_INFINITY);
    let (mut best, mut best_distance) = (first, f64::INFINITY);
    for number in first..=last {
        let value = formula.apply(number as f64);
        if value.is_finite() {
            (least, greatest) = (least.min(value), greatest.max(value));
            if (value - wanted).abs() < best_distance {
                (best, best_distance) = (number, (value - wanted).abs());
            }
        }
    }
    if (least..=greatest).contains(&wanted) { Ok(best) } else { Err(out_of_range(wanted, least, greatest)) }
}

#[cfg(test)]
mod tests {
    use super::Setpoint::{Real, Whole};
    use super::*;

    fn meaning(bits: u32, is_signed: bool, formula: &str) -> Meaning {
        let mut meaning = Meaning::default();
        (meaning.bits, meaning.is_signed, meaning.formula) = (bits, is_signed, formula.parse().ok());
        meaning
    }

    #[test]
    fn a_value_becomes_its_nearest_step() {
        assert_eq!(Real(1.2504).raw(&meaning(12, false, "val / 1000")), Ok(1250));
        assert_eq!(Whole(-2).raw(&meaning(8, true, "val / 4")), Ok(0xf8));
        assert_eq!(Real(20.0).raw(&meaning(16, false, "10 * log10(val)")), Ok(100));
        assert_eq!(Real(4294967295.0).raw(&meaning(32, false, "")), Ok(0xffff_ffff));
        assert_eq!(Whole(u64::MAX.into()).raw(&meaning(64, false, "")), Ok(u64::MAX));
    }

    #[test]
    fn what_does_not_fit_is_refused_and_never_cut() {
        for (value, meaning, cause) in [
            (Whole(256), meaning(8, false, ""), "from 0.0 to 255.0"),
            (Whole(-1), meaning(32, false, ""), "does not fit"),
            (Whole(128), meaning(8, true, ""), "does not fit"),
            (Real(2.5), meaning(8, false, ""), "whole number"),
            (Real(1e18), meaning(64, false, ""), "whole number"),
            (Real(f64::NAN), meaning(8, false, "val / 2"), "no number"),
            (Real(1e300), meaning(8, false, "val / 2"), "does not fit"),
            (Real(-1.0), meaning(8, false, "log10(val)"), "does not fit"),
        ] {
            assert!(value.raw(&meaning).unwrap_err().contains(cause), "{value:?}");
        }
    }
}
