//! Blocks of words to and from Python.

use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView};
use zerocopy::FromBytes;

use crate::arguments;
use crate::errors::input;

const NOT_ALIGNED: &str = "Python's allocator gave a buffer that is not aligned";

/// The words that a Python object held. Only `bytes` cannot change while we read it without the GIL, so any other
/// buffer is first made into one. A read-only view is no exception: its owner may still write.
pub enum Words {
    Bytes(PyBackedBytes),
    Gathered(Vec<u32>),
}

impl Words {
    pub fn of(object: &Bound<'_, PyAny>) -> PyResult<Words> {
        let py = object.py();
        let view = match PyMemoryView::from(object) {
            Err(error) if error.is_instance_of::<PyTypeError>(py) => {
                let words = object.try_iter()?.map(|word| arguments::word(&word?));
                return words.collect::<PyResult<_>>().map(Words::Gathered);
            }
            view => view?,
        };
        check_format(&view)?;
        let bytes: PyBackedBytes = match object.cast::<PyBytes>() {
            Ok(bytes) => bytes.clone().into(),
            Err(_) => view.call_method0(intern!(py, "tobytes"))?.cast_into::<PyBytes>()?.into(),
        };
        <[u32]>::ref_from_bytes(&bytes).map_err(|_| input(NOT_ALIGNED))?;
        Ok(Words::Bytes(bytes))
    }
}

impl AsRef<[u32]> for Words {
    fn as_ref(&self) -> &[u32] {
        match self {
            Words::Bytes(bytes) => <[u32]>::ref_from_bytes(bytes).expect("`Words::of` has checked them"),
            Words::Gathered(words) => words,
        }
    }
}

/// An array of other numbers must not be taken for packed words.
fn check_format(view: &Bound<'_, PyMemoryView>) -> PyResult<()> {
    let py = view.py();
    let number = |name| view.getattr(name)?.extract::<usize>();
    let format = view.getattr(intern!(py, "format"))?.extract::<String>()?;
    let owner = view.getattr(intern!(py, "obj"))?;
    let is_bytes = owner.is_instance_of::<PyBytes>() || owner.is_instance_of::<PyByteArray>();
    match (format.trim_start_matches(['@', '=', '<']), number(intern!(py, "itemsize"))?) {
        ("I" | "i" | "L" | "l", 4) => Ok(()),
        ("B", 1) if is_bytes && number(intern!(py, "nbytes"))?.is_multiple_of(4) => Ok(()),
        ("B", 1) if is_bytes => Err(input("the bytes are not a whole number of 32-bit words")),
        (_, size) => Err(input(format!(
            "the buffer holds {size}-byte items of format {format:?}, not little-endian 32-bit integers; with NumPy, use astype('uint32')"
        ))),
    }
}

/// A new buffer of `count` words, which `fill` may write without the GIL.
pub fn filled<'py, R>(
    py: Python<'py>,
    count: usize,
    fill: impl FnOnce(&mut [u32]) -> R,
) -> PyResult<(Bound<'py, PyAny>, R)> {
    let mut result = None;
    let bytes = PyByteArray::new_with(py, 4 * count, |bytes| {
        result = if count == 0 { Some(&mut [][..]) } else { <[u32]>::mut_from_bytes(bytes).ok() }.map(fill);
        Ok(())
    })?;
    let view = PyMemoryView::from(&bytes)?.call_method1(intern!(py, "cast"), (intern!(py, "I"),))?;
    Ok((view, result.ok_or_else(|| input(NOT_ALIGNED))?))
}

/// A read-only view of words that `owner` holds and never changes.
pub fn view<'py>(owner: &Bound<'py, PyAny>, words: &[u32]) -> PyResult<Bound<'py, PyAny>> {
    owner
        .py()
        .import("crateway._views")?
        .call_method1("words_at", (owner, words.as_ptr().expose_provenance(), words.len()))
}
