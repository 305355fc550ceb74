//! Quantiles of the normal, Student and gamma distributions, the same on every machine.

/// The value that a standard normal variable passes with the chance `tail`.
pub(super) fn normal(tail: f64) -> f64 {
    let (mut below, mut above) = (0.0, 40.0);
    for _ in 0..48 {
        let middle: f64 = (below + above) / 2.0;
        if libm::erfc(middle / std::f64::consts::SQRT_2) / 2.0 > tail {
            below = middle;
        } else {
            above = middle;
        }
    }
    above
}

/// Student's counterpart of the normal quantile `z`, by Fisher's expansion. It needs four degrees of
/// freedom.
pub(super) fn student(z: f64, freedom: f64) -> f64 {
    let y = z * z;
    let terms = [
        (y + 1.0) / 4.0,
        ((5.0 * y + 16.0) * y + 3.0) / 96.0,
        (((3.0 * y + 19.0) * y + 17.0) * y - 15.0) / 384.0,
        ((((79.0 * y + 776.0) * y + 1482.0) * y - 1920.0) * y - 945.0) / 92_160.0,
    ];
    z * (1.0 + terms.iter().rev().fold(0.0, |sum, term| (sum + term) / freedom))
}

/// The gamma distribution's counterpart of the normal quantile `z`, by Wilson and Hilferty's cube.
pub(super) fn gamma(z: f64, mean: f64, variance: f64) -> f64 {
    if mean == 0.0 {
        return 0.0;
    }
    let spread = variance / (9.0 * mean * mean);
    // Past this the cube would fall again, so the quantile goes on in step with the deviation.
    let (held, beyond) = (spread.min(0.5), (spread / 0.5).max(1.0).sqrt());
    let root = (1.0 - held + z * held.sqrt()).max(0.0);
    mean * root * root * root * beyond
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_follow_the_printed_tables() {
        let near = |ours: f64, table: f64| assert!((ours / table - 1.0).abs() < 0.01, "{ours}");
        for (tail, z, t4, t15) in [(0.025, 1.960, 2.776, 2.131), (0.005, 2.576, 4.604, 2.947)] {
            near(normal(tail), z);
            near(student(z, 4.0), t4);
            near(student(z, 15.0), t15);
        }
        // Chi-squared with n degrees of freedom has the mean n and the variance 2n.
        near(gamma(2.576, 2.0, 4.0), 10.597);
        near(gamma(1.960, 20.0, 40.0), 34.170);
        near(gamma(-1.960, 20.0, 40.0), 9.591);
    }
}
