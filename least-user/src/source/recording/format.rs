//! The constants of the file format.

/// The first bytes. As in PNG, they do not survive a transfer as text.
pub(crate) const MAGIC: [u8; 8] = *b"\x89LEAST\r\n";

/// Goes up when an older reader would misread a file, not when a record or a field is appended.
pub(super) const VERSION: u32 = 1;

/// The type of the first record, which tells where and when the recording was made.
pub(super) const ORIGIN: u8 = 0;
/// The type of the last record. A file without it was cut short.
pub(super) const END: u8 = 255;
