//! Statements and rows, in the two types that Doorward's tables use.

use crate::store::StoreError;

/// `None` is SQL's NULL.
#[derive(Clone)]
pub enum Cell {
    Text(Option<String>),
    Integer(Option<i64>),
}

/// SQL that both databases understand, with `$1`, `$2` and so on for its parameters. `{now}` is the
/// database's own time in milliseconds, which all replicas share.
///
/// It names its columns, so that it still works after a later release has added one.
pub struct Statement {
    pub(super) sql: &'static str,
    pub(super) params: Vec<Cell>,
    pub(super) since_version: usize,
}

/// The name and value of each column.
pub struct Row(pub(super) Vec<(String, Cell)>);

impl Statement {
    pub fn new(sql: &'static str) -> Self {
        Self { sql, params: Vec::new(), since_version: 1 }
    }

    /// For a query of a table that this version of the schema added. It has no rows before that.
    pub fn since_version(self, since_version: usize) -> Self {
        Self { since_version, ..self }
    }

    pub fn text<'t>(mut self, text: impl Into<Option<&'t str>>) -> Self {
        self.params.push(Cell::Text(text.into().map(From::from)));
        self
    }

    pub fn integer(mut self, number: i64) -> Self {
        self.params.push(Cell::Integer(Some(number)));
        self
    }
}

impl Row {
    pub fn optional_text(&self, column: &str) -> Result<Option<String>, StoreError> {
        match self.cell(column) {
            Some(Cell::Text(text)) => Ok(text.clone()),
            _ => Err(unreadable(column)),
        }
    }

    pub fn text(&self, column: &str) -> Result<String, StoreError> {
        self.optional_text(column)?.ok_or_else(|| unreadable(column))
    }

    pub fn integer(&self, column: &str) -> Result<i64, StoreError> {
        match self.cell(column) {
            Some(Cell::Integer(Some(number))) => Ok(*number),
            _ => Err(unreadable(column)),
        }
    }

    fn cell(&self, column: &str) -> Option<&Cell> {
        self.0.iter().find(|(name, _)| name == column).map(|(_, cell)| cell)
    }
}

fn unreadable(column: &str) -> StoreError {
    StoreError::Refused(format!("the column {column} is missing, or has a value of another type"))
}
