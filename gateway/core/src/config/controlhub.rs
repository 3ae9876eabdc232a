//! Taking over the settings of ControlHub's `sys.config`. `docs/migration.md` lists them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crateway_proto::controlhub::wire::DEFAULT_PORT;

use super::erlang::{self, Term, Value};
use super::{Config, FileError, read_file};
use crate::config::allow_list::Mode;

/// ControlHub's own file of log settings. It goes when ControlHub is removed.
const LOG_SETTINGS: &str = "core.config";

#[derive(Default)]
struct Settings {
    port: Option<u16>,
    window: Option<usize>,
    response_timeout: Duration,
    allow_list: Option<PathBuf>,
    mode: Option<Mode>,
    remarks: Vec<FileError>,
}

impl Config {
    /// Fills in what this configuration leaves open. Returns remarks on what was passed over.
    pub fn inherit_from_controlhub(&mut self, path: &Path) -> Result<Vec<FileError>, FileError> {
        let mut settings = Settings::default();
        settings.read(path, Level::Top)?;
        self.listen.get_or_insert(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, settings.port.unwrap_or(DEFAULT_PORT)));
        // A permissive mode is meant for its own list, and must not weaken another.
        if self.allow_list.is_none() {
            self.allow_list = settings.allow_list;
            self.allow_list_mode = self.allow_list_mode.or(settings.mode);
        }
        self.boards.inherited.window = settings.window;
        self.boards.inherited.response_timeout = settings.response_timeout;
        Ok(settings.remarks)
    }
}

/// Only the top file may include others.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Top,
    Included,
}

fn pair(term: &Term) -> Option<(&str, &Value)> {
    let Value::Tuple(items) = &term.value else { return None };
    let [Term { value: Value::Word(key), .. }, Term { value, .. }] = &items[..] else { return None };
    Some((key, value))
}

impl Settings {
    fn read(&mut self, path: &Path, level: Level) -> Result<(), FileError> {
        let root = erlang::parse(&read_file(path)?).map_err(|(line, cause)| FileError::at(path, line, cause))?;
        let Value::List(items) = root.value else {
            return Err(FileError::at(path, root.line, "it must hold one list"));
        };
        for item in &items {
            match (&item.value, pair(item)) {
                (Value::Text(name), _) if level == Level::Top => {
                    let name = if name.ends_with(".config") { name.clone() } else { format!("{name}.config") };
                    let included = path.with_file_name("").join(name);
                    if included.exists() || !included.ends_with(LOG_SETTINGS) {
                        self.read(&included, Level::Included)?;
                    }
                }
                (_, Some(("controlhub", Value::List(settings)))) => {
                    settings.iter().try_for_each(|setting| self.take(path, setting))?
                }
                (_, Some((other, Value::List(_)))) if !other.eq_ignore_ascii_case("controlhub") => {}
                _ => {
                    return Err(FileError::at(
                        path,
                        item.line,
                        "expected {application, [settings]}, with the name in small letters",
                    ));
                }
            }
        }
        Ok(())
    }

    fn take(&mut self, path: &Path, setting: &Term) -> Result<(), FileError> {
        let at = |cause: String| FileError::at(path, setting.line, cause);
        let (key, value) = pair(setting).ok_or_else(|| at("expected {key, value}".to_owned()))?;
        let word = if let Value::Word(word) = value { word.as_str() } else { "" };
        let number = |least: u32, most: u32| {
            let number = erlang::whole_number(word).filter(|number| (least..=most).contains(number));
            number.ok_or_else(|| at(format!("{key} takes a whole number from {least} to {most}")))
        };
        match (key, word, value) {
            ("tcp_listen_port", ..) => self.port = Some(number(0, u16::MAX.into())? as u16),
            ("max_udp_in_flight", ..) => self.window = Some(number(1, u16::MAX.into())? as usize),
            // Its name until 2018.
            ("max_in_flight", ..) => self.window = self.window.or(Some(number(1, u16::MAX.into())? as usize)),
            ("device_response_timeout", ..) => {
                self.response_timeout = Duration::from_millis(number(1, 600_000)?.into())
            }
            ("device_client_shutdown_after", ..) => {
                self.remarks.push(at(format!("{key} is not needed: an idle board costs nothing")))
            }
            ("device_allowlist_file", "none", _) => self.allow_list = None,
            ("device_allowlist_file", _, Value::Text(file)) => {
                self.allow_list = Some(path.with_file_name("").join(file))
            }
            ("device_allowlist_file", ..) => return Err(at(format!("{key} takes a path in double quotes, or none"))),
            ("device_allowlist_mode", "enforcing", _) => self.mode = Some(Mode::Enforcing),
            ("device_allowlist_mode", "permissive", _) => self.mode = Some(Mode::Permissive),
            ("device_allowlist_mode", ..) => return Err(at(format!("{key} takes enforcing or permissive"))),
            // A misspelt allow-list would otherwise leave every board open.
            _ if resembles_allow_list(key) => {
                return Err(at(format!("{key:?} is neither device_allowlist_file nor device_allowlist_mode")));
            }
            _ => self
                .remarks
                .push(at(format!("{key:?} is not one of ControlHub's settings, and is ignored here as it is there"))),
        }
        Ok(())
    }
}

fn resembles_allow_list(key: &str) -> bool {
    let key = key.to_lowercase();
    key.contains("allow") || key.contains("list_") || ["list", "_file", "_mode"].iter().any(|end| key.ends_with(end))
}
