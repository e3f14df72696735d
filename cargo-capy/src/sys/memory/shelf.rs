//! The agent's secrets, side by side in one piece of memory that never moves and so can be locked.

use zeroize::{Zeroize, Zeroizing};

use crate::sys::clock::Term;

/// It fits under each system's default limit on locked memory.
const BYTES: usize = 48 << 10;

struct Item {
    name: String,
    length: usize,
    term: Term,
}

pub(super) struct Shelf {
    pub(super) memory: Zeroizing<Box<[u8]>>,
    /// In the order of their bytes.
    items: Vec<Item>,
}

impl Shelf {
    pub(super) fn new() -> Self {
        Self {
            memory: Zeroizing::new(vec![0; BYTES].into()),
            items: Vec::new(),
        }
    }

    fn offset(&self, index: usize) -> usize {
        self.items[..index].iter().map(|item| item.length).sum()
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.items.iter().map(|item| item.name.clone()).collect()
    }

    pub(super) fn get(&self, name: &str) -> Option<&[u8]> {
        let index = self.items.iter().position(|item| item.name == name)?;
        Some(&self.memory[self.offset(index)..][..self.items[index].length])
    }

    /// Keeps a secret, and gives whether there was room. An earlier one of that name is gone in any case.
    pub(super) fn put(&mut self, name: String, bytes: &[u8], term: Term) -> bool {
        self.remove(|other, _| other == name);
        let start = self.offset(self.items.len());
        let Some(room) = self.memory[start..].get_mut(..bytes.len()) else {
            return false;
        };
        room.copy_from_slice(bytes);
        self.items.push(Item {
            name,
            length: bytes.len(),
            term,
        });
        true
    }

    /// Wipes each secret that `is_meant` accepts by its name and its term, and closes the gap.
    pub(super) fn remove(&mut self, is_meant: impl Fn(&str, Term) -> bool) {
        while let Some(index) = self
            .items
            .iter()
            .position(|item| is_meant(&item.name, item.term))
        {
            let start = self.offset(index);
            let end = self.offset(self.items.len());
            let length = self.items.remove(index).length;
            self.memory.copy_within(start + length..end, start);
            self.memory[end - length..end].zeroize();
        }
    }
}

#[test]
fn what_is_removed_or_replaced_is_wiped_and_the_rest_stays() {
    let mut shelf = Shelf::new();
    let at = |seconds| Term {
        start: crate::sys::clock::Moment::now(),
        lasts: std::time::Duration::from_secs(seconds),
    };
    for (name, bytes, ends) in [
        ("a", "one", 1),
        ("b", "second", 2),
        ("c", "3", 3),
        ("b", "two", 4),
    ] {
        assert!(shelf.put(name.into(), bytes.as_bytes(), at(ends)));
    }
    assert!(!shelf.put("large".into(), &[1; BYTES], at(5)));
    shelf.remove(|_, term| term.lasts.as_secs() <= 1);
    assert_eq!(
        ["a", "b", "c"].map(|name| shelf.get(name)),
        [None, Some(&b"two"[..]), Some(b"3")]
    );
    assert!(shelf.memory.starts_with(b"3two") && shelf.memory[4..].iter().all(|byte| *byte == 0));
}
