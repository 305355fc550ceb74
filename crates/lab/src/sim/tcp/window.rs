//! A TCP sender's congestion window, in packets: Reno (RFC 5681), CUBIC (RFC 9438) and DCTCP (RFC 8257).

use laneway_qos::units::Nanos;

use crate::traffic::CongestionControl;

/// RFC 6928.
const INITIAL: f64 = 10.0;
const LEAST: f64 = 2.0;
/// CUBIC's constants.
const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// DCTCP's gain.
const G: f64 = 1.0 / 16.0;

/// A congestion window, and the rules by which it grows and shrinks.
#[derive(Clone, Debug)]
pub struct CongestionWindow {
    cwnd: f64,
    ssthresh: f64,
    /// Only a packet sent since then can cut the window again.
    cut_at: Nanos,
    control: Control,
}

#[derive(Clone, Debug)]
enum Control {
    Reno,
    Cubic(Cubic),
    Dctcp(Dctcp),
}

#[derive(Clone, Debug, Default)]
struct Cubic {
    fast_convergence: bool,
    w_max: f64,
    cwnd_prior: f64,
    /// The start of this stage of congestion avoidance, and K: the seconds from then to `w_max`.
    epoch: Option<(Nanos, f64)>,
    /// The window that Reno would have.
    w_est: f64,
}

#[derive(Clone, Debug)]
struct Dctcp {
    /// The estimate of the share of packets that are marked.
    alpha: f64,
    /// The start of the round trip that is being observed, and its counts.
    observed_from: Nanos,
    acked: f64,
    marked: f64,
}

impl CongestionWindow {
    /// RFC 9438 has a sender that `is_alone` do without fast convergence.
    pub fn new(congestion: CongestionControl, is_alone: bool) -> Self {
        let control = match congestion {
            CongestionControl::Reno => Control::Reno,
            CongestionControl::Cubic => {
                Control::Cubic(Cubic { fast_convergence: !is_alone, ..Cubic::default() })
            }
            CongestionControl::Dctcp => Control::Dctcp(Dctcp {
                alpha: 1.0,
                observed_from: Nanos::ZERO,
                acked: 0.0,
                marked: 0.0,
            }),
        };
        Self { cwnd: INITIAL, ssthresh: f64::INFINITY, cut_at: Nanos::ZERO, control }
    }

    pub fn packets(&self) -> u32 {
        self.cwnd as u32
    }

    /// The packet `sent` at that time is acknowledged `now`. `rtt` is the smoothed round trip.
    pub fn on_ack(&mut self, sent: Nanos, now: Nanos, rtt: Nanos, is_marked: bool) {
        if let Control::Dctcp(dctcp) = &mut self.control {
            dctcp.observe(sent, now, is_marked);
        }
        if sent < self.cut_at {
            // DCTCP may cut in every round trip, and would never grow if it paused after each.
            if matches!(self.control, Control::Dctcp(_)) && !is_marked {
                self.cwnd += 1.0 / self.cwnd;
            }
            return;
        }
        match &mut self.control {
            Control::Dctcp(dctcp) if is_marked => {
                let factor = 1.0 - dctcp.alpha / 2.0;
                self.cut(now, factor);
            }
            _ if is_marked => self.on_loss(sent, now),
            _ if self.cwnd < self.ssthresh => self.cwnd += 1.0,
            Control::Cubic(cubic) => self.cwnd = cubic.grown(self.cwnd, now, rtt),
            Control::Reno | Control::Dctcp(_) => self.cwnd += 1.0 / self.cwnd,
        }
    }

    /// The packet `sent` at that time is found `now` to have been lost.
    pub fn on_loss(&mut self, sent: Nanos, now: Nanos) {
        if sent >= self.cut_at {
            let factor = match &mut self.control {
                Control::Cubic(cubic) => cubic.on_congestion(self.cwnd),
                Control::Reno | Control::Dctcp(_) => 0.5,
            };
            self.cut(now, factor);
        }
    }

    /// Begins again with slow start.
    pub fn on_timeout(&mut self, now: Nanos) {
        self.on_loss(Nanos::MAX, now);
        if let Control::Cubic(cubic) = &mut self.control {
            cubic.w_max = 0.0;
        }
        self.cwnd = 1.0;
    }

    fn cut(&mut self, now: Nanos, factor: f64) {
        self.ssthresh = (self.cwnd * factor).max(LEAST);
        (self.cwnd, self.cut_at) = (self.ssthresh, now);
    }
}

impl Cubic {
    /// Sections 4.6 and 4.7. Returns the factor on the window.
    fn on_congestion(&mut self, cwnd: f64) -> f64 {
        let yields = self.fast_convergence && cwnd < self.w_max;
        self.w_max = if yields { cwnd * (1.0 + BETA) / 2.0 } else { cwnd };
        (self.cwnd_prior, self.epoch) = (cwnd, None);
        BETA
    }

    /// Sections 4.2 to 4.5: the window after one more acknowledgement.
    fn grown(&mut self, cwnd: f64, now: Nanos, rtt: Nanos) -> f64 {
        let (start, k) = *self.epoch.get_or_insert_with(|| {
            (self.w_max, self.w_est) = (self.w_max.max(cwnd), cwnd);
            (now, libm::cbrt((self.w_max - cwnd) / C))
        });
        let w_cubic = |t: f64| C * (t - k) * (t - k) * (t - k) + self.w_max;
        let alpha =
            if self.w_est < self.cwnd_prior { 3.0 * (1.0 - BETA) / (1.0 + BETA) } else { 1.0 };
        self.w_est += alpha / cwnd;
        let t = now.since(start).as_secs();
        if w_cubic(t) < self.w_est {
            return self.w_est.max(cwnd);
        }
        cwnd + (w_cubic(t + rtt.as_secs()).clamp(cwnd, 1.5 * cwnd) - cwnd) / cwnd
    }
}

impl Dctcp {
    /// Section 3.3.
    fn observe(&mut self, sent: Nanos, now: Nanos, is_marked: bool) {
        (self.acked, self.marked) = (self.acked + 1.0, self.marked + f64::from(is_marked));
        if sent >= self.observed_from {
            self.alpha += G * (self.marked / self.acked - self.alpha);
            (self.observed_from, self.acked, self.marked) = (now, 0.0, 0.0);
        }
    }
}
