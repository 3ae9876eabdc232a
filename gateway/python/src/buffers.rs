//! Blocks of words to and from Python, without a copy of their own.
//!
//! The buffer protocol joined the stable ABI only in Python 3.11, so this goes through `memoryview`.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};

use crateway::Job;
use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{Py_ssize_t, PyObject};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView};

use crate::arguments;
use crate::errors::input;

unsafe extern "C" {
    /// In the stable ABI since Python 3.2, although later headers leave it out.
    fn PyObject_AsReadBuffer(object: *mut PyObject, start: *mut *const c_void, bytes: *mut Py_ssize_t) -> c_int;
}

/// The words that a Python object holds. They can be borrowed only for as long as this lives.
pub struct Words(Storage);

enum Storage {
    /// The view is ours alone, and keeps the memory from being freed or resized. So `words` is not
    /// really `'static`, and never leaves this module with that lifetime.
    Borrowed {
        view: Py<PyMemoryView>,
        words: &'static [u32],
    },
    Copied(Vec<u32>),
}

impl Words {
    pub fn of(object: &Bound<'_, PyAny>) -> PyResult<Words> {
        let py = object.py();
        let view = match PyMemoryView::from(object) {
            Err(error) if error.is_instance_of::<PyTypeError>(py) => {
                return object
                    .try_iter()?
                    .map(|word| arguments::word(&word?))
                    .collect::<PyResult<_>>()
                    .map(|words| Words(Storage::Copied(words)));
            }
            view => view?,
        };
        check_format(&view)?;
        if view.getattr(intern!(py, "c_contiguous"))?.is_truthy()? {
            let mut start = std::ptr::null();
            let mut bytes = 0;
            // SAFETY: the view is a live object, and the other two pointers lead to locals.
            if unsafe { PyObject_AsReadBuffer(view.as_ptr(), &mut start, &mut bytes) } != 0 {
                return Err(PyErr::fetch(py));
            }
            if bytes > 0 && start.cast::<u32>().is_aligned() {
                // SAFETY: Python gave this range, and the view stays with the slice. Another thread
                // that writes to the buffer can only change which words are sent.
                let words = unsafe { std::slice::from_raw_parts(start.cast(), bytes as usize / 4) };
                return Ok(Words(Storage::Borrowed { view: view.unbind(), words }));
            }
        }
        let bytes = view.call_method0("tobytes")?.cast_into::<PyBytes>()?;
        let words = bytes.as_bytes().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        Ok(Words(Storage::Copied(words.collect())))
    }

    pub fn as_slice(&self) -> &[u32] {
        match &self.0 {
            Storage::Borrowed { words, .. } => words,
            Storage::Copied(words) => words,
        }
    }
}

/// A job, and the buffers that it borrows from. Every borrow of the job has a lifetime that its
/// borrower cannot name, so no clone of it can outlive those buffers.
pub struct LendingJob {
    /// Declared first, so that it is dropped first.
    job: Job<'static>,
    lent: Vec<Py<PyMemoryView>>,
}

impl LendingJob {
    pub fn new(job: Job<'static>) -> LendingJob {
        LendingJob { job, lent: Vec::new() }
    }

    pub fn job(&self) -> &Job<'_> {
        &self.job
    }

    pub fn change<R>(&mut self, change: impl FnOnce(&mut Job<'_>) -> R) -> R {
        change(&mut self.job)
    }

    /// Lets `add` put the object's words into the job. A buffer that can be written is copied, since
    /// a caller may well fill it anew for the next job.
    pub fn add_words<R>(
        &mut self,
        object: &Bound<'_, PyAny>,
        add: impl for<'j> FnOnce(&mut Job<'j>, crateway::Words<'j>) -> R,
    ) -> PyResult<R> {
        let words = match Words::of(object)?.0 {
            Storage::Borrowed { view, words } if view.bind(object.py()).getattr("readonly")?.is_truthy()? => {
                self.lent.push(view);
                words.into()
            }
            Storage::Borrowed { view: _alive, words } => words.to_vec().into(),
            Storage::Copied(words) => words.into(),
        };
        Ok(add(&mut self.job, words))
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
        // SAFETY: any four bytes are a valid word.
        let (_, words, _) = unsafe { bytes.align_to_mut() };
        result = (words.len() == count).then(|| fill(words));
        Ok(())
    })?;
    let view = PyMemoryView::from(&bytes)?.call_method1(intern!(py, "cast"), (intern!(py, "I"),))?;
    Ok((view, result.ok_or_else(|| input("Python's allocator gave a buffer that is not aligned"))?))
}

/// A read-only view of words that `owner` holds and never changes.
pub fn view<'py>(owner: &Bound<'py, PyAny>, words: &[u32]) -> PyResult<Bound<'py, PyAny>> {
    owner
        .py()
        .import("crateway._views")?
        .call_method1("words_at", (owner, words.as_ptr().expose_provenance(), words.len()))
}
