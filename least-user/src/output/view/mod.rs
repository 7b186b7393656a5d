//! The live view: what it remembers, what the keys do, and how it is drawn. It does no I/O.

mod board;
mod draw;
mod evidence;
mod keys;
mod list;
mod row;
#[cfg(test)]
mod tests;
mod trail;

use self::board::{Board, Detail, Snapshot};
pub(crate) use self::keys::Key;
use self::list::{List, Sort};
use super::{Direction, GroupBy};
use crate::Tracker;
use crate::report::Update;

/// The longest filter, in characters.
const MAX_FILTER: usize = 64;

/// What a key asks of the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Quit,
    Suspend,
    Repaint,
}

/// The state of the view.
pub(crate) struct View {
    /// What is being watched.
    subject: String,
    colour: bool,
    board: Board,
    snapshot: Snapshot,
    list: List,
    /// The list of groups, while `list` shows the members of one.
    outer: Option<List>,
    detail: Option<Detail>,
    /// The latest log message, until a key is pressed.
    message: Option<String>,
    /// The seconds from the last refresh to the next.
    period: u64,
    paused: bool,
    typing: bool,
    help: bool,
    /// The first line shown of the detail or the help.
    scroll: usize,
    /// The rows that the last drawing had room for.
    page: usize,
}

impl View {
    pub(crate) fn new(
        subject: String,
        group_by: Option<GroupBy>,
        direction: Option<Direction>,
        colour: bool,
    ) -> Self {
        Self {
            subject,
            colour,
            board: Board::new(group_by, direction),
            snapshot: Snapshot::default(),
            list: List::new(group_by.is_some()),
            outer: None,
            detail: None,
            message: None,
            period: 1,
            paused: false,
            typing: false,
            help: false,
            scroll: 0,
            page: 1,
        }
    }

    /// Takes something that the tracker has finished with.
    pub(crate) fn update(&mut self, update: &Update) {
        self.board.update(update);
    }

    /// Takes the figures as they stand `second` seconds into the run.
    pub(crate) fn refresh(&mut self, tracker: &Tracker, second: u32) {
        self.board.advance(tracker, second);
        if !self.paused {
            self.look(tracker);
        }
    }

    /// A slow pace is shown, or the view would seem to hang.
    pub(crate) fn expect_refresh_in(&mut self, seconds: u64) {
        self.period = seconds;
    }

    fn look(&mut self, tracker: &Tracker) {
        self.board.fill(&mut self.snapshot, tracker);
        self.list.invalidate();
        if let Some(id) = self.board.opened {
            self.detail = self.board.detail(id, tracker).or(self.detail.take());
        }
    }

    /// Shows a log message.
    pub(crate) fn tell(&mut self, message: String) {
        self.message = Some(message);
    }

    pub(crate) fn press(&mut self, key: Key, tracker: &Tracker) -> Option<Request> {
        self.message = None;
        match key {
            Key::Control('c' | '\\') => return Some(Request::Quit),
            Key::Control('z') => return Some(Request::Suspend),
            Key::Control('l') => return Some(Request::Repaint),
            _ if self.typing => self.type_filter(key),
            Key::Char('q') => return Some(Request::Quit),
            Key::Char('?') => (self.help, self.scroll) = (!self.help, 0),
            Key::Char('p' | ' ') => {
                self.paused = !self.paused;
                if !self.paused {
                    self.look(tracker);
                }
            }
            Key::Escape | Key::Left | Key::Backspace => self.back(),
            _ if self.help || self.detail.is_some() => {
                self.scroll = self.scroll.saturating_add_signed(self.step(key));
            }
            Key::Enter | Key::Right => self.open(tracker),
            Key::Char('/') => self.typing = true,
            Key::Char('s') => self.list.sort_by(self.list.sort.after(1)),
            Key::Char('S') => self.list.sort_by(self.list.sort.after(Sort::ALL.len() - 1)),
            Key::Char('c') => self.list.toggle_closed(),
            _ => self.list.step(self.step(key), &self.snapshot),
        }
        None
    }

    fn step(&self, key: Key) -> isize {
        match key {
            Key::Up | Key::Char('k') => -1,
            Key::Down | Key::Char('j') => 1,
            Key::PageUp => -(self.page as isize),
            Key::PageDown => self.page as isize,
            Key::Home | Key::Char('g') => isize::MIN,
            Key::End | Key::Char('G') => isize::MAX,
            _ => 0,
        }
    }

    fn type_filter(&mut self, key: Key) {
        let mut filter = self.list.filter.clone();
        match key {
            Key::Char(c) if filter.chars().count() < MAX_FILTER => filter.push(c),
            Key::Backspace => drop(filter.pop()),
            Key::Control('u') | Key::Escape => filter.clear(),
            _ => {}
        }
        self.typing = !matches!(key, Key::Enter | Key::Escape);
        self.list.filter_by(filter);
    }

    fn open(&mut self, tracker: &Tracker) {
        self.list.arrange(&self.snapshot);
        let Some(row) = self.list.selected(&self.snapshot) else {
            return;
        };
        if self.list.of_groups {
            let members = self.list.members_of(row);
            self.outer = Some(std::mem::replace(&mut self.list, members));
            return;
        }
        (self.detail, self.scroll) = (self.board.detail(row.id, tracker), 0);
        match self.detail {
            Some(_) => self.board.opened = Some(row.id),
            None => self.tell("That connection has closed, and is no longer kept.".into()),
        }
    }

    fn back(&mut self) {
        if self.help {
            (self.help, self.scroll) = (false, 0);
        } else if self.detail.take().is_some() {
            self.board.opened = None;
        } else if !self.list.filter.is_empty() {
            self.list.filter_by(String::new());
        } else if let Some(outer) = self.outer.take() {
            self.list = outer;
            self.list.invalidate();
        }
    }
}
