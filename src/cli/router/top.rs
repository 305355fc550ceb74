//! `laneway top`: a live view of a running router's classes, in the terminal.

mod screen;
mod subscribers;

use std::io::IsTerminal;
use std::sync::atomic::Ordering;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use laneway_lab::report::Report;
use laneway_qos::units::Nanos;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::SocketArgs;
use crate::cli::BadInput;
use crate::control::Request;
use screen::Screen;

/// The arguments of `laneway top`.
#[derive(Args)]
pub struct Top {
    #[command(flatten)]
    router: SocketArgs,
    /// The time that each update covers
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Nanos,
}

impl Top {
    pub fn execute(&self) -> anyhow::Result<()> {
        ensure!(
            self.interval >= Nanos::from_millis(100),
            BadInput("--interval is too short; the least is 100ms".to_owned())
        );
        let client = self.router.client()?;
        let request =
            |interval: Nanos| Request::Report { interval_ns: Some(interval.0), histograms: false };
        let mut screen = Screen::new(client.ask(&request(Nanos::from_millis(100)))?);
        let terminal = std::io::stdout().is_terminal();
        ensure!(
            terminal,
            BadInput(
                "top needs a terminal; for scripts, use `laneway show --interval 1s --json`"
                    .to_owned()
            )
        );

        let (sender, reports) = mpsc::channel();
        let request = request(self.interval);
        std::thread::spawn(move || {
            while sender.send(client.ask::<Report>(&request)).is_ok() {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let ended = crate::cli::stop_on_signals()?;
        ratatui::run(|terminal| {
            while !ended.load(Ordering::Relaxed) {
                if let Ok(report) = reports.try_recv() {
                    screen.update(report?);
                }
                terminal.draw(|frame| screen.draw(frame))?;
                if event::poll(Duration::from_millis(50))?
                    && let Event::Key(key) = event::read()?
                    && (key.modifiers.contains(KeyModifiers::CONTROL) || !screen.press(key.code))
                {
                    match key.code {
                        KeyCode::Char('q') | KeyCode::Esc => break,
                        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                            break;
                        }
                        KeyCode::Tab | KeyCode::Char('s') => screen.next_history(),
                        KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
                        KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
                        _ => {}
                    }
                }
            }
            Ok(())
        })
    }
}
