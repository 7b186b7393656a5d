//! Breaks the table's sentences into lines.

/// Breaks `text` into lines of `width` that hang after `label`. A word that is longer, such as an
/// address, stays whole.
pub(super) fn wrap(label: &str, text: &str, width: usize) -> Vec<String> {
    let indent = " ".repeat(label.len());
    let options = textwrap::Options::new(width)
        .word_splitter(textwrap::WordSplitter::NoHyphenation)
        .break_words(false)
        .initial_indent(label)
        .subsequent_indent(&indent);
    let lines = textwrap::wrap(text, options);
    lines.into_iter().map(String::from).collect()
}
