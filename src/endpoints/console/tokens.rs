//! Everyone's grants.

use super::{Console, PAGE_SIZE};
use crate::endpoints::tokens::row;
use crate::pages::console::Tokens;
use crate::request::{Fault, Reply};

/// `console/tokens?skip=`.
pub async fn list(console: Console<'_>) -> Result<Reply, Fault> {
    let (request, skip, size) = (console.request, console.skip(), usize::from(PAGE_SIZE));
    let (listed, has_more) =
        request.services.authorization_server()?.grants.page(skip, size).await?;
    console.show(&Tokens {
        grants: listed.into_iter().map(|listed| row(request, listed)).collect(),
        next: has_more
            .then(|| request.link("console/tokens", &[("skip", &(skip + size).to_string())])),
    })
}
