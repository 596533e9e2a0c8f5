//! The scripted back end, which notes what it was asked and what it sent.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::script::{Ending, Pause, Script};
use crate::support::http::read_request;

/// The request header by which the back end finds an exchange's script.
pub const EXCHANGE_HEADER: &str = "x-exchange";
const SLOW_WRITE_GAP: Duration = Duration::from_millis(2);

/// How far the back end has come with a response. It notes a stage before it writes, so that it
/// has never sent more than it says.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Stage {
    #[default]
    NotAsked,
    Asked,
    /// All that comes before the pause is written.
    Paused,
    SendingTheRest,
}

/// The back end's notes on one exchange.
#[derive(Clone, Default)]
pub struct Sent {
    pub stage: Stage,
    pub request_body: Vec<u8>,
}

/// Follows and steers the back end's side of one exchange.
pub struct Remote {
    pub sent: Arc<Mutex<Sent>>,
    resume: mpsc::Sender<()>,
}

impl Remote {
    /// Ends the pause.
    pub fn resume(&self) {
        let _ = self.resume.send(());
    }
}

/// An exchange whose request has yet to arrive.
struct Expected {
    script: Arc<Script>,
    sent: Arc<Mutex<Sent>>,
    resumed: mpsc::Receiver<()>,
}

/// A running back end.
pub struct BackEnd {
    pub address: String,
    expected: Arc<Mutex<HashMap<String, Expected>>>,
}

impl BackEnd {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let back_end = Self {
            address: listener.local_addr().unwrap().to_string(),
            expected: Arc::default(),
        };
        let expected = back_end.expected.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let expected = expected.clone();
                // A failed write means that Envoy has hung up, which the client's notes show.
                std::thread::spawn(move || serve(stream, &expected));
            }
        });
        back_end
    }

    /// Gets ready to play its part in `script`.
    pub fn expect(&self, script: &Arc<Script>) -> Remote {
        let (resume, resumed) = mpsc::channel();
        let sent = Arc::<Mutex<Sent>>::default();
        let expected = Expected {
            script: script.clone(),
            sent: sent.clone(),
            resumed,
        };
        self.expected.lock().insert(script.key.clone(), expected);
        Remote { sent, resume }
    }
}

fn serve(mut stream: TcpStream, expected: &Mutex<HashMap<String, Expected>>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let request = read_request(&stream)?;
    let Some(exchange) = expected.lock().remove(&request.header(EXCHANGE_HEADER)) else {
        return stream.write_all(b"HTTP/1.1 204 X\r\nconnection: close\r\n\r\n");
    };
    let script = &exchange.script;
    *exchange.sent.lock() = Sent {
        stage: Stage::Asked,
        request_body: request.body,
    };
    let outcome = write(&mut stream, script, &script.wire.before_pause);
    exchange.sent.lock().stage = Stage::Paused;
    outcome?;
    if script.ending == Ending::BackEndDiesAtOnce {
        return Ok(());
    }
    if script.pause != Pause::Never {
        exchange.resumed.recv().map_err(io::Error::other)?;
    }
    match script.ending {
        Ending::Whole => {
            exchange.sent.lock().stage = Stage::SendingTheRest;
            write(&mut stream, script, &script.wire.after_pause)
        }
        // Closing first would look like the back end's death.
        Ending::ClientLeaves => stream.read(&mut [0]).map(drop),
        Ending::BackEndDies | Ending::BackEndDiesAtOnce => Ok(()),
    }
}

fn write(stream: &mut TcpStream, script: &Script, pieces: &[Vec<u8>]) -> io::Result<()> {
    for piece in pieces {
        if script.wire.is_slow {
            std::thread::sleep(SLOW_WRITE_GAP);
        }
        stream.write_all(piece)?;
    }
    Ok(())
}
