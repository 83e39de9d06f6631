//! Gets lines to standard output without ever making a request wait for whoever reads it.
//!
//! Each thread fills its own buffer and one writer thread empties them. When the reader stalls,
//! the buffers fill up, and further lines are dropped and counted.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

const BUFFER_BYTES: usize = 2 * 1024 * 1024;
const INTERVAL: Duration = Duration::from_millis(25);

type Buffer = Arc<Mutex<Vec<u8>>>;

static BUFFERS: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// Asks the writer for a round right now, and to say when it is done.
static WRITER: OnceLock<mpsc::Sender<mpsc::Sender<()>>> = OnceLock::new();

pub fn start() {
    let (sender, requests) = mpsc::channel::<mpsc::Sender<()>>();
    WRITER.get_or_init(|| sender);
    std::thread::spawn(move || {
        let (mut spare, mut output) = (Vec::new(), Output::default());
        loop {
            let waiting = requests.recv_timeout(INTERVAL);
            write_out(&mut spare, &mut output);
            let _ = waiting.map(|done| done.send(()));
        }
    });
}

pub fn append(write: impl FnOnce(&mut Vec<u8>)) {
    thread_local!(static OWN: Buffer = {
        let buffer = Buffer::default();
        BUFFERS.lock().push(buffer.clone());
        buffer
    });
    if WRITER.get().is_none() {
        return;
    }
    // A thread that is ending has no buffer any more.
    let _ = OWN.try_with(|buffer| match buffer.lock() {
        mut buffer if buffer.len() < BUFFER_BYTES => write(&mut buffer),
        _ => drop(DROPPED.fetch_add(1, Ordering::Relaxed)),
    });
}

/// Waits, for a second at most, until what was logged so far is written.
pub fn flush() {
    let (done, written) = mpsc::channel();
    if WRITER.get().is_some_and(|writer| writer.send(done).is_ok()) {
        let _ = written.recv_timeout(Duration::from_secs(1));
    }
}

#[derive(Default)]
struct Output {
    /// The lines that could not be written since the last that could, as on a full disk.
    lost: usize,
}

impl Output {
    fn write(&mut self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        // The write that failed may have ended in the middle of a line.
        let start: &[u8] = if self.lost > 0 { b"\n" } else { b"" };
        let mut stdout = std::io::stdout().lock();
        match stdout.write_all(start).and_then(|()| stdout.write_all(lines)) {
            Ok(()) if self.lost > 0 => {
                tracing::warn!(
                    lines = std::mem::take(&mut self.lost),
                    "log lines were lost because the log could not be written"
                )
            }
            Ok(()) => {}
            Err(_) => self.lost += memchr::memchr_iter(b'\n', lines).count(),
        }
    }
}

fn write_out(spare: &mut Vec<u8>, output: &mut Output) {
    let buffers = BUFFERS.lock().clone();
    for buffer in buffers {
        std::mem::swap(&mut *buffer.lock(), spare);
        output.write(spare);
        spare.clear();
    }
    BUFFERS.lock().retain(|buffer| Arc::strong_count(buffer) > 1 || !buffer.lock().is_empty());
    match DROPPED.swap(0, Ordering::Relaxed) {
        0 => {}
        lines => {
            tracing::warn!(lines, "log lines were dropped because the log's reader fell behind")
        }
    }
}
