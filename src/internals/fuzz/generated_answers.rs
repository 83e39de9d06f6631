//! Seeded answers of every shape, cut at every byte, read by our reader and by hyper's client.

use http::Method;

use super::answers::{answer, read_with_hyper, read_with_own};

const SEEDS: u64 = 400;

/// SplitMix64.
struct Dice(u64);

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % count as u64) as usize
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    /// Some of it looks like framing.
    fn body(&mut self) -> String {
        let parts = ["hello", "\r\n", "0\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n", "é", "\0"];
        (0..=self.below(3)).map(|_| self.pick(&parts)).collect()
    }

    fn chunks(&mut self) -> String {
        let extensions = ["", "", ";a", ";a=b", " ; a=\"b;c\"", "\t"];
        let mut text = String::new();
        for _ in 0..self.below(4) {
            let (data, zeros, extension) =
                (self.body(), self.pick(&["", "00"]), self.pick(&extensions));
            text += &format!("{zeros}{:X}{extension}\r\n{data}\r\n", data.len());
        }
        let trailers = ["", "", "Grpc-Status: 0\r\n", "A: 1\r\nB:\r\n"];
        text + &format!("0{}\r\n{}\r\n", self.pick(&extensions), self.pick(&trailers))
    }
}

struct Generated {
    method: Method,
    text: String,
    /// Whether it is well formed, unambiguous, and leaves the connection open.
    is_reusable: bool,
}

fn generate(dice: &mut Dice) -> Generated {
    let method = if dice.below(6) == 0 { Method::HEAD } else { Method::GET };
    let interim = dice.pick(&[
        "",
        "",
        "HTTP/1.1 100 Continue\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 102 \r\n\r\n",
    ]);
    let statuses =
        ["200 OK", "200 Fine", "200", "404 ", "500 Oh", "200 OK", "204 X", "304 X", "101 X"];
    let (version, status) = (dice.pick(&["1.1", "1.1", "1.1", "1.0"]), dice.pick(&statuses));
    let connection = dice.pick(&["", "", "keep-alive", "Keep-Alive, X", "close", "x, Close"]);
    let tidy =
        ["", "X: 1\r\n", "Set-Cookie: a=1\r\nset-cookie: b=é\r\n", "Empty:\r\n", "X: \t1 \r\n"];
    let untidy = ["X : 1\r\n", "X: 1\r\n  2\r\n", "no colon\r\n", "X\0: 1\r\n", ": 1\r\n"];
    let is_tidy = dice.below(8) != 0;
    let fields = dice.pick(if is_tidy { &tidy } else { &untidy });

    let (data, chunks) = (dice.body(), dice.chunks());
    let length = data.len();
    let chunked = "Transfer-Encoding: chunked\r\n";
    let (framing, mut body, is_delimited) = match dice.below(20) {
        0..5 => (format!("Content-Length: {length}\r\n"), data, true),
        5..10 => (chunked.into(), chunks, version == "1.1"),
        10 => ("transfer-encoding: gzip, Chunked\r\n".into(), chunks, version == "1.1"),
        11 => ("Content-Length: 0\r\n".into(), String::new(), true),
        12 | 13 => (String::new(), data, false),
        14 => (format!("Content-Length: 3\r\n{chunked}"), chunks, false),
        15 => (format!("Content-Length: {length}\r\nContent-Length: {length}\r\n"), data, false),
        16 => (format!("Content-Length: {length}\r\nContent-Length: 99\r\n"), data, false),
        17 => (
            format!("Content-Length: {}\r\n", dice.pick(&["+1", "-1", "1 1", "0x1", ""])),
            data,
            false,
        ),
        18 => ("Transfer-Encoding: chunked, gzip\r\n".into(), chunks, false),
        _ => {
            let broken =
                ["g\r\n", "1\r\nab\r\n0\r\n\r\n", "1\na\n0\n\n", "10000000000000000\r\n", "-1\r\n"];
            (chunked.into(), dice.pick(&broken).into(), false)
        }
    };
    let has_body = method == Method::GET && !status.ends_with('X');
    let mut is_reusable = match has_body {
        true => is_delimited,
        false => matches!(&*framing, "" | "Content-Length: 0\r\n") && status != "101 X",
    };
    if !has_body && dice.below(2) == 0 {
        body.clear();
    }
    body +=
        dice.pick(&["", "", "", "", "", "\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"]);
    let has_more = !has_body && !body.is_empty();
    let lower = connection.to_lowercase();
    is_reusable &= is_tidy && !has_more && !lower.contains("close");
    is_reusable &= version == "1.1" || lower.contains("keep-alive");
    let connection =
        if connection.is_empty() { String::new() } else { format!("Connection: {connection}\r\n") };
    let text =
        format!("{interim}HTTP/{version} {status}\r\n{connection}{fields}{framing}\r\n{body}");
    Generated { method, text, is_reusable }
}

#[test]
fn every_answer_is_read_as_hyper_reads_it_wherever_it_is_cut() {
    let (mut taken, mut reused) = (0, 0);
    for seed in 0..SEEDS {
        let Generated { method, text, is_reusable } = generate(&mut Dice(seed));
        let bytes = text.as_bytes();
        let whole = read_with_own(&method, &[bytes]);
        assert!(is_reusable || !whole.may_reuse, "seed {seed}: {method} {text:?}");
        for cut in 0..=bytes.len() {
            let (start, end) = bytes.split_at(cut);
            let context = format!("seed {seed}, cut at {cut}: {method} {text:?}");
            assert_eq!(read_with_own(&method, &[start, end]), whole, "{context}");
            assert_eq!(whole.answer, read_with_hyper(&method, &[start, end]), "{context}");
            let closed_early = read_with_own(&method, &[start]).answer;
            assert_eq!(closed_early, read_with_hyper(&method, &[start]), "closed; {context}");
        }
        if whole.may_reuse {
            assert!(!read_with_own(&method, &[bytes, b"x"]).may_reuse, "seed {seed}");
        }
        taken += u64::from(whole.answer.is_some());
        reused += u64::from(whole.may_reuse);
    }
    assert!(
        (SEEDS / 2..SEEDS * 9 / 10).contains(&taken) && reused > SEEDS / 10,
        "{taken} {reused}"
    );
}

#[test]
fn an_answer_with_one_byte_changed_is_never_read_more_leniently() {
    for seed in 0..SEEDS * 10 {
        let mut dice = Dice(seed);
        let mut bytes = generate(&mut dice).text.into_bytes();
        let at = dice.below(bytes.len());
        let other = dice.pick(&["", "\r", "\n", " ", "0", ",", ";", ":", "\u{7f}", "f"]);
        bytes.splice(at..=at, other.bytes());
        answer(&bytes);
    }
}
