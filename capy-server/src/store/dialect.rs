//! The spellings that mean the same on both databases, and differ only in how fast they are.

use sqlx::AnyConnection;

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    pub(super) fn of(db: &AnyConnection) -> Self {
        if db.backend_name() == <sqlx::Sqlite as sqlx::Database>::NAME {
            Self::Sqlite
        } else {
            Self::Postgres
        }
    }

    /// What follows a table's name to choose its index. Left to itself, SQLite prefers a unique
    /// index even to one that has every column of the query.
    pub(super) fn indexed_by(self, index: &str) -> String {
        match self {
            Self::Sqlite => format!("INDEXED BY {index}"),
            Self::Postgres => String::new(),
        }
    }

    /// A parameter, in a statement that uses each one once and in order. SQLite takes `$1` for a
    /// name, and walks the list of all names for each value that is bound.
    pub(super) fn parameter(self, number: usize) -> String {
        match self {
            Self::Sqlite => "?".into(),
            Self::Postgres => format!("${number}"),
        }
    }
}
