//! Finds secret values where they do not belong: in files, in git, and in a program's output.

mod mask;
mod needles;
mod objects;
mod parts;
pub(crate) mod plain_setting;
mod search;
mod spellings;

pub(crate) use mask::Masker;
pub(crate) use needles::Needles;
pub(crate) use parts::parts_of;
pub(crate) use search::{Finding, Owner, Search};
pub(crate) use spellings::Form;
