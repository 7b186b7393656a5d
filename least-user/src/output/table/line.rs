//! The width of the table's lines.

/// No line is wider.
pub(super) const WIDTH: usize = 100;

/// Breaks `text` into lines that hang after `label`.
pub(super) fn wrap(label: &str, text: &str) -> Vec<String> {
    let indent = " ".repeat(label.len());
    let options = textwrap::Options::new(WIDTH)
        .word_splitter(textwrap::WordSplitter::NoHyphenation)
        .initial_indent(label)
        .subsequent_indent(&indent);
    let lines = textwrap::wrap(text, options);
    lines.into_iter().map(String::from).collect()
}
