//! Builds maps and sets in the code that users compile.

/// Like `collect`, which for each type of map or set also compiles a sort and a bulk build. Those
/// would be a sixth of this crate's code in a user's build.
pub(crate) fn gather<T, C: Default + Extend<T>>(items: impl IntoIterator<Item = T>) -> C {
    let mut collection = C::default();
    collection.extend(items);
    collection
}
