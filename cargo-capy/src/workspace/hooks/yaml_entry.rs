//! Adds lines to a hook manager's YAML, and leaves every other byte as it is.

use saphyr_parser::Parser;

/// How much deeper than its key a new block is indented.
const INDENT_STEP: usize = 2;

fn indent(line: &str) -> usize {
    line.len() - line.trim_start_matches(' ').len()
}

fn is_content(line: &str) -> bool {
    !line.trim().is_empty() && !line.trim_start().starts_with('#')
}

fn is_list_item(line: &str) -> bool {
    line.trim_start().starts_with("- ")
}

/// The lines under one key, or the whole file.
#[derive(Clone, Copy)]
struct Block {
    /// The index of its first line.
    start: usize,
    /// The indentation of its own keys or items.
    depth: usize,
}

struct KeyLine {
    index: usize,
    /// Whether a value follows the colon on the same line, as in `repos: []`.
    has_inline_value: bool,
}

fn find_key(lines: &[String], block: Block, key: &str) -> Option<KeyLine> {
    for (index, line) in lines.iter().enumerate().skip(block.start) {
        let has_left_block = is_content(line) && indent(line) < block.depth;
        if has_left_block {
            break;
        }
        if indent(line) == block.depth
            && let Some((name, value)) = line.split_once(':')
            && name.trim().trim_matches(['"', '\'']) == key
        {
            return Some(KeyLine {
                index,
                has_inline_value: is_content(value),
            });
        }
    }
    None
}

/// Adds `key` to `block`, and gives the index of its line. A top-level key goes at the end of the
/// file, and any other at the start of its block.
fn add_key(lines: &mut Vec<String>, block: Block, key: &str) -> usize {
    let index = if block.depth == 0 {
        lines.len()
    } else {
        block.start
    };
    lines.insert(index, format!("{}{key}:", " ".repeat(block.depth)));
    index
}

/// The block under the key on line `key_index`. It keeps the indentation of what is already there.
fn block_under(lines: &[String], key_index: usize) -> Block {
    let key_depth = indent(&lines[key_index]);
    let start = key_index + 1;
    let depth = match lines[start..].iter().find(|line| is_content(line)) {
        Some(line) if indent(line) > key_depth => indent(line),
        // YAML lets a list stand at its key's own depth.
        Some(line) if indent(line) == key_depth && is_list_item(line) => key_depth,
        _ => key_depth + INDENT_STEP,
    };
    Block { start, depth }
}

/// `text` with `entry` first under the nested `keys`, which are made if they are missing. It gives
/// `None` if one of the keys has its value on the same line, or if the result would not parse.
pub(super) fn insert(text: &str, keys: &[&str], entry: &[String]) -> Option<String> {
    let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
    let mut block = Block { start: 0, depth: 0 };
    for key in keys {
        let key_index = match find_key(&lines, block, key) {
            Some(line) if line.has_inline_value => return None,
            Some(line) => line.index,
            None => add_key(&mut lines, block, key),
        };
        block = block_under(&lines, key_index);
    }
    let padding = " ".repeat(block.depth);
    let indented = entry.iter().map(|line| format!("{padding}{line}"));
    lines.splice(block.start..block.start, indented);

    let line_end = capy_core::text::line_end_of(text);
    let edited = lines.join(line_end) + line_end;
    let parses = Parser::new_from_str(&edited).all(|event| event.is_ok());
    parses.then_some(edited)
}

/// What stands after the last of the nested `keys`, with the lines below it.
pub(super) fn value_at(text: &str, keys: &[&str]) -> Option<String> {
    let (key, deeper_keys) = keys.split_first()?;
    let mut lines = text.lines().filter(|line| is_content(line)).peekable();
    let depth = indent(lines.peek()?);
    let after_colon =
        lines.find_map(|line| line.get(depth..)?.strip_prefix(key)?.strip_prefix(':'))?;

    let mut value_lines = vec![after_colon];
    value_lines.extend(lines.take_while(|line| indent(line) > depth || is_list_item(line)));
    let value = value_lines.join("\n");
    if deeper_keys.is_empty() {
        Some(value)
    } else {
        value_at(&value, deeper_keys)
    }
}

/// The index of the line on which `entry` starts, however it is indented.
fn position(lines: &[&str], entry: &[String]) -> Option<usize> {
    lines.windows(entry.len()).position(|window| {
        let mut pairs = window.iter().zip(entry);
        pairs.all(|(line, entry_line)| line.trim() == entry_line.trim())
    })
}

/// `text` with the entry `new` in the place of `old`, or `None` if it does not have that. The lines
/// that both have stay as they are, and each other one is indented like the line above it.
pub(super) fn replace(text: &str, old: &[String], new: &[String]) -> Option<String> {
    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    let start = position(&lines, old)?;
    let line_end = capy_core::text::line_end_of(text);
    let mut edited = lines[..start].concat();
    let mut padding = String::new();
    for line in new {
        if let Some(index) = old.iter().position(|old_line| old_line == line) {
            let kept = lines[start + index];
            padding = " ".repeat(indent(kept));
            edited.push_str(kept);
        } else {
            edited.extend([&padding, line.trim_start(), line_end]);
        }
    }
    Some(edited + &lines[start + old.len()..].concat())
}

/// `text` without `entry`, and without those of its `keys` that held nothing else. It gives `None`
/// if `text` does not have the entry.
pub(super) fn remove(text: &str, keys: &[&str], entry: &[String]) -> Option<String> {
    let mut lines: Vec<&str> = text.split_inclusive('\n').collect();
    let mut gap = position(&lines, entry)?;
    lines.drain(gap..gap + entry.len());

    // From the innermost key outwards, drop each that is left empty just above the gap.
    for (level, key) in keys.iter().enumerate().rev() {
        let value = value_at(&lines.concat(), &keys[..=level]);
        let is_empty = value.is_some_and(|value| value.is_empty());
        let is_above_gap = gap > 0 && lines[gap - 1].trim().strip_suffix(':') == Some(key);
        if is_empty && is_above_gap {
            gap -= 1;
            lines.remove(gap);
        }
    }
    Some(lines.concat())
}

#[test]
fn entry_takes_the_files_own_layout() {
    let item = ["- x: 1".to_owned()];
    let job = ["x: 1".to_owned()];
    for (before, after) in [
        (
            "repos: # all\n-   a: 1\n",
            "repos: # all\n- x: 1\n-   a: 1\n",
        ),
        (
            "a: 1\r\nrepos:\r\n\r\n    - a: 1\r\n",
            "a: 1\r\nrepos:\r\n    - x: 1\r\n\r\n    - a: 1\r\n",
        ),
    ] {
        assert_eq!(insert(before, &["repos"], &item).as_deref(), Some(after));
        assert_eq!(remove(after, &["repos"], &item).as_deref(), Some(before));
    }
    for (before, after) in [
        ("", "a:\n  b:\n    x: 1\n"),
        (
            "a:\n    c: 1\nd:\n    b: 2",
            "a:\n    b:\n      x: 1\n    c: 1\nd:\n    b: 2\n",
        ),
        (
            "a:\n  c: 1\n  b:\n    y: 2\n",
            "a:\n  c: 1\n  b:\n    x: 1\n    y: 2\n",
        ),
    ] {
        assert_eq!(insert(before, &["a", "b"], &job).as_deref(), Some(after));
        assert_eq!(
            remove(after, &["a", "b"], &job).unwrap().trim_end(),
            before.trim_end()
        );
    }
    assert_eq!(insert("repos: []\n", &["repos"], &item), None);
}
