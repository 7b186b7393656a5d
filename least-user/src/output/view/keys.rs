//! Turns a terminal's bytes into keys.
//!
//! Crossterm's reader waits for the rest of a sequence that was cut short, and spins once the
//! terminal has hung up. Either would keep this thread from reading the kernel's ring.

/// A key press.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Char(char),
    Control(char),
    Enter,
    Escape,
    Backspace,
    Up,
    Down,
    Left,
    Right,
    PageUp,
    PageDown,
    Home,
    End,
}

impl Key {
    /// The keys in one read. Sequences that are unknown or cut short give none.
    pub(crate) fn parse(bytes: &[u8]) -> Vec<Self> {
        let text = String::from_utf8_lossy(bytes);
        let mut chars = text.chars().peekable();
        let mut keys = Vec::new();
        while let Some(c) = chars.next() {
            keys.extend(match c {
                '\x1b' if chars.next_if(|c| matches!(c, '[' | 'O')).is_some() => {
                    let parameters =
                        std::iter::from_fn(|| chars.next_if(|c| matches!(c, ' '..='?')));
                    let parameters: String = parameters.collect();
                    let last = chars.next_if(|c| matches!(c, '@'..='~'));
                    last.and_then(|last| Self::of_sequence(&parameters, last))
                }
                '\x1b' => Some(Self::Escape),
                '\r' | '\n' => Some(Self::Enter),
                '\x7f' | '\x08' => Some(Self::Backspace),
                '\0'..' ' => Some(Self::Control(
                    char::from(c as u8 + b'@').to_ascii_lowercase(),
                )),
                _ => Some(Self::Char(c)),
            });
        }
        keys
    }

    fn of_sequence(parameters: &str, last: char) -> Option<Self> {
        Some(match (parameters, last) {
            (_, 'A') => Self::Up,
            (_, 'B') => Self::Down,
            (_, 'C') => Self::Right,
            (_, 'D') => Self::Left,
            (_, 'H') | ("1" | "7", '~') => Self::Home,
            (_, 'F') | ("4" | "8", '~') => Self::End,
            ("5", '~') => Self::PageUp,
            ("6", '~') => Self::PageDown,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Key::{self, *};

    #[test]
    fn keys_and_sequences() {
        assert_eq!(
            Key::parse("é\x1b[A\x1bOB\x1b[6~\r\x7f\x03\x1b".as_bytes()),
            [
                Char('é'),
                Up,
                Down,
                PageDown,
                Enter,
                Backspace,
                Control('c'),
                Escape
            ]
        );
    }

    #[test]
    fn a_strange_sequence_presses_nothing_and_hides_no_ctrl_c() {
        assert_eq!(Key::parse(b"\x1b[1;2q\x1b[15~\x1b["), []);
        assert_eq!(Key::parse(b"\x1b[1\x03"), [Control('c')]);
    }
}
