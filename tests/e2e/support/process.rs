use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::eventually;

/// The binary with these arguments, which are split at spaces. `FIELDBRIDGE_TEST_BINARY` names another build.
pub fn fieldbridge(arguments: &str) -> Command {
    let other_build = std::env::var("FIELDBRIDGE_TEST_BINARY");
    let mut command = Command::new(other_build.as_deref().unwrap_or(env!("CARGO_BIN_EXE_fieldbridge")));
    command.args(arguments.split_whitespace());
    command
}

/// The exit code, standard output and standard error.
pub fn run(command: &mut Command) -> (i32, String, String) {
    let process = Process::start(command);
    (process.exit_code(), process.out.text(), process.err.text())
}

#[derive(Clone, Default)]
pub struct Lines(Arc<Mutex<Vec<String>>>);

impl Lines {
    fn follow(&self, stream: impl Read + Send + 'static) -> JoinHandle<()> {
        let lines = self.clone();
        std::thread::spawn(move || {
            BufReader::new(stream).lines().map_while(Result::ok).for_each(|line| lines.0.lock().unwrap().push(line))
        })
    }

    pub fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub fn since(&self, from: usize) -> Vec<String> {
        self.0.lock().unwrap()[from..].to_vec()
    }

    pub fn text(&self) -> String {
        self.since(0).join("\n")
    }

    pub fn count(&self, text: &str) -> usize {
        self.0.lock().unwrap().iter().filter(|line| line.contains(text)).count()
    }

    #[track_caller]
    pub fn wait_from(&self, from: usize, text: &str) -> String {
        let found = || self.0.lock().unwrap()[from..].iter().find(|line| line.contains(text)).cloned();
        eventually(|| format!("`{text}` after:\n{}", self.since(self.len().saturating_sub(30)).join("\n")), found)
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        self.wait_from(0, text)
    }
}

/// A child that is killed when this is dropped.
pub struct Process {
    child: Mutex<Child>,
    readers: Mutex<Vec<JoinHandle<()>>>,
    pub out: Lines,
    pub err: Lines,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::with_log(command, Stdio::piped())
    }

    /// `err` follows the log only if that is `Stdio::piped()`.
    pub fn with_log(command: &mut Command, log: impl Into<Stdio>) -> Self {
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let (out, err) = (Lines::default(), Lines::default());
        let mut readers = vec![out.follow(child.stdout.take().unwrap())];
        readers.extend(child.stderr.take().map(|log| err.follow(log)));
        Self { child: Mutex::new(child), readers: Mutex::new(readers), out, err }
    }

    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn write_line(&self, line: &str) {
        self.child.lock().unwrap().stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]).status().unwrap().success());
    }

    pub fn exit_code(&self) -> i32 {
        let status = eventually(
            || format!("an exit after:\n{}", self.err.text()),
            || self.child.lock().unwrap().try_wait().unwrap(),
        );
        self.readers.lock().unwrap().drain(..).for_each(|reader| reader.join().unwrap());
        status.code().unwrap_or(-1)
    }

    pub fn stop(&self) {
        self.signal("TERM");
        assert_eq!(self.exit_code(), 0, "{}", self.err.text());
    }

    /// `VmRSS` for now, or `VmHWM` for the peak.
    pub fn memory_kib(&self, measure: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split_once(&format!("{measure}:")).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = self.child.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner());
        _ = child.kill();
        _ = child.wait();
        if !std::thread::panicking() {
            assert_eq!(self.err.count("panicked"), 0, "{}", self.err.text());
        }
    }
}
