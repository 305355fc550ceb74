//! A terminal of 80 by 24 in which a command runs, by tmux.

use std::process::{Command, Output, Stdio};

use super::{Lab, succeeded};

pub struct Terminal<'a>(&'a Lab);

impl Lab {
    /// The command is ended after 20 s.
    pub fn terminal(&self, args: &str) -> Terminal<'_> {
        let command = format!("timeout --foreground 20 '{}' {args}", env!("CARGO_BIN_EXE_laneway"));
        succeeded(Terminal(self).tmux(&["new-session", "-d", "-x", "80", "-y", "24", &command]));
        Terminal(self)
    }
}

impl Terminal<'_> {
    fn tmux(&self, args: &[&str]) -> Output {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-S", "tmux.sock"]).args(args).current_dir(self.0.path(""));
        tmux.stdin(Stdio::null()).output().unwrap()
    }

    pub fn shows(&self, words: &[&str]) -> bool {
        let screen = succeeded(self.tmux(&["capture-pane", "-p"]));
        words.iter().all(|word| screen.contains(word))
    }

    pub fn press(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    pub fn is_open(&self) -> bool {
        self.tmux(&["has-session"]).status.success()
    }
}
