//! Distributions of frame sizes, in bytes without the frame check sequence.

use std::ops::RangeInclusive;

use laneway_qos::Framing;
use laneway_qos::random::Random;

/// The simple IMIX: frames of 64, 594 and 1518 bytes on the wire, as 7 to 4 to 1.
const IMIX: [u32; 12] = [60, 60, 60, 60, 60, 60, 60, 590, 590, 590, 590, 1514];

/// The smallest and largest frame sizes, to which drawn sizes are clamped.
pub type SizeRange = RangeInclusive<u32>;

/// Sizes as drawn, for when no real frame is made.
pub const ANY_SIZE: SizeRange = 1..=u32::MAX;

/// A distribution of frame sizes, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Fixed(u32),
    Imix,
    /// Both ends included.
    Uniform(u32, u32),
    /// Below `end`, and rounded to whole bytes. `mean` is that before the truncation.
    Exponential {
        mean: f64,
        end: f64,
    },
}

impl Size {
    /// The most that a size or a mean may be.
    pub const LARGEST: u32 = 1 << 20;

    /// For the size of a packet in a trace.
    pub fn check(bytes: u32) -> Result<(), String> {
        match bytes {
            1..=Self::LARGEST => Ok(()),
            _ => Err(format!("its size is {bytes}; give from 1 to {} bytes", Self::LARGEST)),
        }
    }

    pub fn exponential(mean: f64, max: Option<u32>) -> Self {
        // Fewer than one draw in 10^16 would pass 37 means.
        Self::Exponential {
            mean,
            end: max.map_or(f64::MAX, |max| f64::from(max) + 0.499).min(37.0 * mean),
        }
    }

    #[inline(always)]
    pub fn draw(self, random: &mut Random) -> u32 {
        match self {
            Self::Fixed(size) => size,
            Self::Imix => IMIX[random.below(IMIX.len() as u64) as usize],
            Self::Uniform(least, most) => least + random.below(u64::from(most - least) + 1) as u32,
            Self::Exponential { mean, end } => {
                // Having no memory, the distribution repeats its shape beyond `end`.
                let size = mean * random.exponential();
                (0.5 + if size < end { size } else { size % end }) as u32
            }
        }
    }

    /// Whether some draws fall outside `range`.
    pub fn exceeds(self, range: &SizeRange) -> bool {
        let (least, most) = self.support().into_inner();
        !range.contains(&least) || !range.contains(&most)
    }

    /// The mean of the wire size to this power, once clamped to `range`.
    pub fn wire_moment(self, power: usize, range: &SizeRange, framing: Framing) -> f64 {
        let wire = |size: u32| framing.wire_bytes(size.clamp(*range.start(), *range.end()));
        self.support()
            .map(|size| {
                self.probability(size)
                    * std::iter::repeat_n(wire(size) as f64, power).product::<f64>()
            })
            .sum()
    }

    /// The least size, and the most unless the distribution has no end.
    pub fn extremes(self) -> (u32, Option<u32>) {
        let (least, most) = self.support().into_inner();
        let endless = matches!(self, Self::Exponential { mean, end } if end >= 37.0 * mean);
        (least.max(*ANY_SIZE.start()), (!endless).then_some(most.max(*ANY_SIZE.start())))
    }

    fn support(self) -> SizeRange {
        match self {
            Self::Fixed(size) => size..=size,
            Self::Imix => IMIX[0]..=IMIX[IMIX.len() - 1],
            Self::Uniform(least, most) => least..=most,
            // A draw from 53 random bits never passes 37 means.
            Self::Exponential { end, .. } => 0..=(0.5 + end) as u32,
        }
    }

    /// For a size within the support.
    fn probability(self, size: u32) -> f64 {
        match self {
            Self::Fixed(_) => 1.0,
            Self::Imix => IMIX.iter().filter(|&&s| s == size).count() as f64 / IMIX.len() as f64,
            Self::Uniform(least, most) => 1.0 / f64::from(most - least + 1),
            Self::Exponential { mean, end } => {
                let beyond = |bytes: f64| {
                    libm::exp(-bytes.clamp(0.0, end) / mean) / -libm::expm1(-end / mean)
                };
                beyond(f64::from(size) - 0.5) - beyond(f64::from(size) + 0.5)
            }
        }
    }
}
