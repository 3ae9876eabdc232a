//! Boards and connection files.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

use crateway::{Board, Connections, Error, Table};

use crate::arguments::{Handles, Text, required};
use crate::status::{Status, create, free, quietly};
use crate::text::c_string;

/// A board, and perhaps its address table. It holds no connection.
pub struct BoardHandle {
    pub board: Board,
    name: CString,
}

impl From<Board> for BoardHandle {
    fn from(board: Board) -> BoardHandle {
        BoardHandle { name: c_string(board.name()), board }
    }
}

#[repr(transparent)]
pub struct Boards(Handles<BoardHandle>);

impl Boards {
    pub fn all(&self, count: usize) -> Result<Vec<Board>, Error> {
        Ok(self.0.all(count)?.into_iter().map(|handle| handle.board.clone()).collect())
    }
}

/// The devices of a uHAL connection file.
pub struct ConnectionsHandle {
    connections: Connections,
    ids: Vec<CString>,
}

/// `table` is a path, or NULL. Nothing is sent.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_new(
    uri: Text,
    table: Text,
    board: Option<&mut MaybeUninit<*mut BoardHandle>>,
) -> Status {
    create(board, || {
        let board = Board::new(required(uri.text()?, "the URI")?)?;
        Ok(match table.path() {
            Some(path) => board.with_table(Table::load(path)?),
            None => board,
        }
        .into())
    })
}

/// The board with this id, with its table.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_from_connections(
    connections: Option<&ConnectionsHandle>,
    id: Text,
    board: Option<&mut MaybeUninit<*mut BoardHandle>>,
) -> Status {
    create(board, || {
        let file = required(connections, "the connection file")?;
        let id = required(id.text()?, "the id")?;
        Ok(Board::from_connections(&file.connections, id)?.into())
    })
}

/// Its id, or else its URI as given.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_name(board: Option<&BoardHandle>) -> *const c_char {
    quietly(|| Some(board?.name.as_ptr()))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_free(board: Option<Box<BoardHandle>>) {
    free(board);
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_connections_load(
    path: Text,
    connections: Option<&mut MaybeUninit<*mut ConnectionsHandle>>,
) -> Status {
    create(connections, || {
        let connections = Connections::load(required(path.path(), "the path")?)?;
        Ok(ConnectionsHandle { ids: connections.devices().map(|device| c_string(device.id())).collect(), connections })
    })
}

/// The ids in byte order, and NULL beyond the last.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_connections_id(connections: Option<&ConnectionsHandle>, index: usize) -> *const c_char {
    quietly(|| Some(connections?.ids.get(index)?.as_ptr()))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_connections_free(connections: Option<Box<ConnectionsHandle>>) {
    free(connections);
}
