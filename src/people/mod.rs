//! Who a person is, and whether they still have access.

pub mod accounts;
