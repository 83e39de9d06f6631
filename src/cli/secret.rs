//! `doorward secret`

use super::{CommandResult, print};

pub fn run() -> CommandResult {
    print(crate::secret::random_text::<32>())
}
