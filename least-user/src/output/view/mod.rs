//! The live view: what it remembers, what the keys do, and how it is drawn. It does no I/O.

mod board;
mod draw;
mod entry;
mod evidence;
mod history;
mod keys;
mod list;
#[cfg(test)]
mod tests;

use std::io;

use self::board::{Board, Detail, Snapshot};
pub(crate) use self::keys::Key;
use self::list::{List, Sort};
use super::groups::GroupBy;
use super::report::{OpenRows, Output, Report};
use super::row::{Item, SortBy};
use super::scope::Directions;
use crate::report::Summary;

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
    directions: Directions,
    board: Board,
    /// The age of the run, in seconds.
    second: u32,
    snapshot: Snapshot,
    list: List,
    /// The list of groups, while `list` shows the members of one.
    outer: Option<List>,
    detail: Option<Detail>,
    /// The latest log message, until a key is pressed.
    message: Option<String>,
    /// The seconds from the last report to the next.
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
        directions: Directions,
        colour: bool,
    ) -> Self {
        Self {
            subject,
            colour,
            board: Board::new(group_by),
            directions,
            second: 0,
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

    pub(crate) fn sorted(mut self, by: SortBy) -> Self {
        self.list.sort_by(match by {
            SortBy::Lost => Sort::Lost,
            SortBy::Delay => Sort::Delay,
        });
        self
    }

    /// Sets the run's age for the next report, in seconds.
    pub(crate) fn set_second(&mut self, second: u32) {
        self.second = second;
    }

    /// A long wait for the next report is shown, or the view would seem to hang.
    pub(crate) fn expect_report_in(&mut self, seconds: u64) {
        self.period = seconds;
    }

    fn take_snapshot(&mut self, open: OpenRows, summary: Summary) {
        self.board.fill(&mut self.snapshot, open, summary);
        self.list.invalidate();
        if let Some(id) = self.board.opened {
            self.detail = self.board.detail(id, open).or(self.detail.take());
        }
    }

    /// Shows a log message.
    pub(crate) fn tell(&mut self, message: String) {
        self.message = Some(message);
    }

    pub(crate) fn press(&mut self, key: Key, open: OpenRows) -> Option<Request> {
        self.message = None;
        match key {
            Key::Control('c' | '\\') => return Some(Request::Quit),
            Key::Control('z') => return Some(Request::Suspend),
            Key::Control('l') => return Some(Request::Repaint),
            _ if self.typing => self.type_filter(key),
            Key::Char('q') => return Some(Request::Quit),
            Key::Char('?') => self.toggle_help(),
            Key::Char('p' | ' ') => {
                self.paused = !self.paused;
                if !self.paused {
                    self.take_snapshot(open, open.tracker.summary());
                }
            }
            Key::Escape | Key::Left | Key::Backspace => self.back(),
            _ if self.help || self.detail.is_some() => {
                self.scroll = self.scroll.saturating_add_signed(self.step(key));
            }
            Key::Enter | Key::Right => self.open_selected(open),
            Key::Char('/') => self.typing = true,
            Key::Char('s') => self.list.sort_by(self.list.sort.after(1)),
            Key::Char('S') => self.list.sort_by(self.list.sort.after(Sort::ALL.len() - 1)),
            Key::Char('c') => self.list.toggle_closed(),
            _ => self.list.step(self.step(key), &self.snapshot),
        }
        None
    }

    /// By how many lines a key moves the cursor.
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

    fn toggle_help(&mut self) {
        self.help = !self.help;
        self.scroll = 0;
    }

    fn open_selected(&mut self, open: OpenRows) {
        self.list.arrange(&self.snapshot);
        let Some(row) = self.list.selected(&self.snapshot) else {
            return;
        };
        if self.list.of_groups {
            let members = self.list.members_of(row);
            self.outer = Some(std::mem::replace(&mut self.list, members));
            return;
        }
        self.detail = self.board.detail(row.id(), open);
        self.scroll = 0;
        match self.detail {
            Some(_) => self.board.opened = Some(row.id()),
            None => self.tell("That connection has closed, and is no longer kept.".into()),
        }
    }

    fn back(&mut self) {
        if self.help {
            self.toggle_help();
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

impl Output for View {
    fn take(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Row(row) => self.board.add_closed(row),
            Item::Judged(judged) => self.board.add_verdict(judged),
            Item::Handshake(..) | Item::Period(_) => {}
        }
        Ok(())
    }

    fn report(&mut self, report: &Report) -> io::Result<()> {
        self.board.advance(report.open, self.second);
        if !self.paused {
            self.take_snapshot(report.open, report.summary.clone());
        }
        Ok(())
    }
}
