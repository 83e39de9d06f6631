//! Looks through a body for the end of a request line, however the body is cut into pieces.

use memchr::memchr_iter;

/// It stands before a slash. Lenient servers take it in any case, and with any version.
const NAME: &[u8] = b"HTTP";
const OVERLAP: usize = NAME.len();

#[derive(Default)]
pub struct RequestLineSearch {
    last_bytes: [u8; OVERLAP],
    has_found: bool,
}

impl RequestLineSearch {
    pub fn feed(&mut self, piece: &[u8]) {
        let count = piece.len().min(OVERLAP);
        let mut seam = [0; 2 * OVERLAP];
        seam[..OVERLAP].copy_from_slice(&self.last_bytes);
        seam[OVERLAP..][..count].copy_from_slice(&piece[..count]);
        self.has_found = self.has_found || [&seam, piece].iter().any(|text| has_name(text));
        self.last_bytes.copy_within(count.., 0);
        self.last_bytes[OVERLAP - count..].copy_from_slice(&piece[piece.len() - count..]);
    }

    pub fn has_found(&self) -> bool {
        self.has_found
    }
}

fn has_name(text: &[u8]) -> bool {
    memchr_iter(b'/', text)
        .any(|slash| text[slash.saturating_sub(OVERLAP)..slash].eq_ignore_ascii_case(NAME))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_found_in_pieces_of_any_length() {
        for (body, is_found) in [
            ("GET /admin HTTP/1.1\r\n", true),
            ("GET / http/01.1", true),
            ("/ http://a/ HTT/ HTTP", false),
        ] {
            for length in 1..=body.len() {
                let mut search = RequestLineSearch::default();
                body.as_bytes().chunks(length).for_each(|piece| search.feed(piece));
                assert_eq!(search.has_found(), is_found, "{body:?} {length}");
            }
        }
    }
}
