//! A serial port behind Telnet's com port option.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::devices::{Format, Parity};

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const SB: u8 = 250;
const SE: u8 = 240;
const BINARY: u8 = 0;
const SUPPRESS_GO_AHEAD: u8 = 3;
const COM_PORT: u8 = 44;
const BAUD_IS: u8 = 101;
const NEGOTIATION_TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_CONTROL: usize = 256;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Data,
    Command,
    Option(u8),
    Parameters,
    CommandInParameters,
}

#[derive(Default)]
struct Telnet {
    state: State,
    parameters: Vec<u8>,
    /// Refusals of options, to go out with the next write.
    answers: Vec<u8>,
    com_port: bool,
    baud: Option<u32>,
}

impl Telnet {
    /// Moves the data among `bytes` to the front, and returns how much there is.
    fn decode(&mut self, bytes: &mut [u8]) -> usize {
        let mut kept = 0;
        for index in 0..bytes.len() {
            let byte = bytes[index];
            self.state = match (self.state, byte) {
                (State::Data, IAC) => State::Command,
                (State::Data, _) | (State::Command, IAC) => {
                    bytes[kept] = byte;
                    kept += 1;
                    State::Data
                }
                (State::Command, WILL..=DONT) => State::Option(byte),
                (State::Command, SB) => State::Parameters,
                (State::Command, _) => State::Data,
                (State::Option(verb), option) => self.take_option(verb, option),
                (State::Parameters, IAC) => State::CommandInParameters,
                (State::CommandInParameters, SE) => {
                    if let [COM_PORT, BAUD_IS, a, b, c, d] = std::mem::take(&mut self.parameters)[..] {
                        self.baud = Some(u32::from_be_bytes([a, b, c, d]));
                    }
                    State::Data
                }
                (State::Parameters | State::CommandInParameters, _) => {
                    self.parameters.extend((self.parameters.len() < LONGEST_CONTROL).then_some(byte));
                    State::Parameters
                }
            };
        }
        kept
    }

    fn take_option(&mut self, verb: u8, option: u8) -> State {
        match (verb, option) {
            (DO, COM_PORT) => self.com_port = true,
            (_, BINARY | SUPPRESS_GO_AHEAD | COM_PORT) | (DONT | WONT, _) => {}
            _ if self.answers.len() > LONGEST_CONTROL => {}
            _ => self.answers.extend([IAC, if verb == DO { WONT } else { DONT }, option]),
        }
        State::Data
    }
}

fn escaped(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().flat_map(|&byte| std::iter::repeat_n(byte, if byte == IAC { 2 } else { 1 }))
}

pub struct Rfc2217 {
    pub stream: TcpStream,
    telnet: Telnet,
}

impl Rfc2217 {
    pub async fn negotiate(stream: TcpStream, format: Format) -> Result<Self, String> {
        let mut server = Self { stream, telnet: Telnet::default() };
        match tokio::time::timeout(NEGOTIATION_TIMEOUT, server.set_up(format)).await {
            Ok(Ok(())) if server.telnet.baud == Some(format.baud) => Ok(server),
            Ok(Ok(())) => Err(format!("the server will not run at {} baud; check its settings", format.baud)),
            Ok(Err(error)) => Err(format!("{error}; the server's port may be busy or missing")),
            Err(_) => Err("the server does not speak RFC 2217; switch that on, or use tcp://".into()),
        }
    }

    async fn set_up(&mut self, format: Format) -> io::Result<()> {
        let offers =
            [[WILL, COM_PORT], [WILL, BINARY], [DO, BINARY], [WILL, SUPPRESS_GO_AHEAD], [DO, SUPPRESS_GO_AHEAD]];
        self.telnet.answers.extend(offers.into_iter().flat_map(|[verb, option]| [IAC, verb, option]));
        self.exchange_until(|telnet| telnet.com_port).await?;
        let parity = match format.parity {
            Parity::None => 1,
            Parity::Odd => 2,
            Parity::Even => 3,
        };
        // Data bits, parity, stop bits, no flow control; then the baud rate, whose answer ends the set-up.
        let settings: [(u8, &[u8]); 5] = [
            (2, &[format.data_bits]),
            (3, &[parity]),
            (4, &[format.stop_bits]),
            (5, &[1]),
            (1, &format.baud.to_be_bytes()),
        ];
        for (command, value) in settings {
            self.telnet.answers.extend([IAC, SB, COM_PORT, command].into_iter().chain(escaped(value)).chain([IAC, SE]));
        }
        self.exchange_until(|telnet| telnet.baud.is_some()).await
    }

    async fn exchange_until(&mut self, done: fn(&Telnet) -> bool) -> io::Result<()> {
        let mut buffer = [0; 256];
        while !done(&self.telnet) {
            self.write(&[]).await?;
            match self.stream.read(&mut buffer).await? {
                0 => return Err(io::Error::other("the server closed the connection")),
                count => _ = self.telnet.decode(&mut buffer[..count]),
            }
        }
        Ok(())
    }

    /// Zero only at the end of the stream.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.stream.read(buffer).await?;
            let data = self.telnet.decode(&mut buffer[..count]);
            if count == 0 || data > 0 {
                return Ok(data);
            }
        }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut out = std::mem::take(&mut self.telnet.answers);
        out.extend(escaped(bytes));
        self.stream.write_all(&out).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn telnet_commands_are_taken_out_of_the_data_however_it_is_split() {
        let stream = [
            b'a', IAC, DO, COM_PORT, IAC, IAC, IAC, SB, COM_PORT, BAUD_IS, 0, 0, 0x25, 0x80, IAC, SE, IAC, WILL, 1,
            b'b',
        ];
        for size in 1..=stream.len() {
            let (mut telnet, mut data) = (Telnet::default(), Vec::new());
            for chunk in stream.clone().chunks_mut(size) {
                let count = telnet.decode(chunk);
                data.extend_from_slice(&chunk[..count]);
            }
            assert_eq!((data, telnet.com_port, telnet.baud), (vec![b'a', IAC, b'b'], true, Some(9600)));
            assert_eq!(telnet.answers, [IAC, DONT, 1]);
        }
    }
}
