//! Telling systemd how the router is. Under anything else, this does nothing.

use sd_notify::NotifyState;

pub fn ready() {
    tell(&[NotifyState::Ready, NotifyState::Status("forwarding")]);
}

/// Call this only once every lcore has answered.
pub fn alive() {
    tell(&[NotifyState::Watchdog]);
}

pub fn stopping() {
    tell(&[NotifyState::Stopping, NotifyState::Status("draining")]);
}

fn tell(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        log::debug!("cannot reach systemd: {error}");
    }
}
