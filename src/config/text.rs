//! Reads a text file in whichever way an editor saved it.

use std::io::Read;
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1252};

const MAX_BYTES: u64 = 8 * 1024 * 1024;

/// The file's text, without a byte-order mark and with `\n` for every line ending.
pub fn read(path: &Path) -> Result<String, String> {
    decode(&bytes(path)?).map(tidy)
}

/// Like [`read`], for a file that may be in a legacy encoding. Returns that too, if it was guessed.
///
/// Only Windows-1252 is ever guessed, in which Excel saves plain "CSV" in western Europe and the
/// Americas. A wrong guess would store garbled names, so any other must be given.
pub fn read_export(
    path: &Path,
    given: Option<&'static Encoding>,
) -> Result<(String, Option<&'static Encoding>), String> {
    let bytes = bytes(path)?;
    if Encoding::for_bom(&bytes).is_some() || bytes.contains(&0) || str::from_utf8(&bytes).is_ok() {
        return Ok((tidy(decode(&bytes)?), None));
    }
    let as_text = |encoding: &'static Encoding| {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes)
    };
    if let Some(encoding) = given {
        let text =
            as_text(encoding).ok_or_else(|| format!("the file is not in {}", encoding.name()))?;
        return Ok((tidy(text.into()), None));
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&bytes, true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    // Text that is partly UTF-8 is more likely damaged than in another encoding.
    let is_partly_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    match as_text(WINDOWS_1252) {
        Some(text)
            if !is_partly_utf8 && is_western(&text) && as_text(guess).as_ref() == Some(&text) =>
        {
            Ok((tidy(text.into()), Some(WINDOWS_1252)))
        }
        _ => Err(format!(
            "{}, or name its encoding with --encoding, such as windows-1252 for western Europe, or {}",
            decode(&bytes).err().unwrap_or_default(),
            if guess == WINDOWS_1252 { "windows-1251" } else { guess.name() }
        )),
    }
}

/// Another script that is read as Windows-1252 has whole words of accented letters, or odd signs.
fn is_western(text: &str) -> bool {
    let is_usual =
        |c: char| c.is_ascii() || c.is_alphabetic() || "€£§°·´‘’‚“”„«»–—…©®™¡¿\u{a0}".contains(c);
    let is_foreign =
        |word: &str| word.chars().count() > 1 && !word.contains(|c: char| c.is_ascii());
    text.chars().all(is_usual) && !text.split(|c: char| !c.is_alphabetic()).any(is_foreign)
}

fn bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        Err("the file is larger than 8 MiB".into())
    } else {
        Ok(bytes)
    }
}

fn tidy(text: String) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // Without a mark, UTF-16 shows in the zero half of the first character.
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            return Err("the file is UTF-32; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(From::from).map_err(|error| {
                let line = memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count() + 1;
                format!("line {line} is not UTF-8; save the file as UTF-8")
            });
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd.is_empty() => Ok(text),
        _ => Err("the file is damaged UTF-16; save it as UTF-8".into()),
    }
}
