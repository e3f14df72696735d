//! Inserts many rows with few statements.

use std::sync::Arc;

use sqlx::{AnyConnection, AssertSqlSafe, Result, SqlSafeStr, SqlStr, query};

use super::dialect::Dialect;

/// The most rows in one statement.
pub(super) const ROWS: usize = 32;

/// The two types that a column can have.
#[derive(Clone)]
pub(super) enum Cell {
    Text(String),
    Number(i64),
}

impl Cell {
    pub(super) fn text(value: &impl ToString) -> Self {
        Self::Text(value.to_string())
    }
}

/// Runs the statement `{before} VALUES (…), (…) {after}` as often as it takes to insert all `rows`.
pub(super) async fn insert(
    db: &mut AnyConnection,
    before: &str,
    mut rows: &[impl AsRef<[Cell]>],
    after: &str,
) -> Result<()> {
    let mut sql = SqlStr::from_static("");
    let mut rows_in_sql = 0;
    while let Some(first) = rows.first() {
        // Each batch's size is a power of two, so that few statements have to be prepared.
        let count = 1 << rows.len().min(ROWS).ilog2();
        if count != rows_in_sql {
            let values = placeholders(Dialect::of(db), count, first.as_ref().len());
            let text = format!("{before} VALUES {values} {after}");
            sql = AssertSqlSafe(Arc::<str>::from(text)).into_sql_str();
            rows_in_sql = count;
        }
        let mut statement = query(sql.clone());
        for cell in rows[..count].iter().flat_map(AsRef::as_ref) {
            statement = match cell {
                Cell::Text(text) => statement.bind(text.as_str()),
                Cell::Number(number) => statement.bind(*number),
            };
        }
        statement.execute(&mut *db).await?;
        rows = &rows[count..];
    }
    Ok(())
}

/// Gives `($1,$2),($3,$4)` for two rows of two columns on PostgreSQL.
fn placeholders(dialect: Dialect, rows: usize, width: usize) -> String {
    let mut tuples = Vec::new();
    for row in 0..rows {
        let numbers: Vec<String> = (1..=width)
            .map(|column| dialect.parameter(row * width + column))
            .collect();
        tuples.push(format!("({})", numbers.join(",")));
    }
    tuples.join(",")
}
