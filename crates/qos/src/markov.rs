//! A Markov chain's steady state by Grassmann, Taksar and Heyman's elimination. It never subtracts, so it
//! is exact however stiff the chain, but its cost grows with the square of the band.

/// A Markov chain's transition rates as a band matrix: only between states at most `reach` apart.
pub struct BandMatrix {
    states: usize,
    reach: usize,
    rates: Vec<f64>,
}

impl BandMatrix {
    const MOST_CELLS: usize = 1 << 26;

    /// The multiplications that solving takes; `None` if it would take too much memory.
    pub fn work(states: usize, reach: usize) -> Option<usize> {
        (states * (2 * reach + 1) <= Self::MOST_CELLS).then(|| states * reach * reach)
    }

    pub fn new(states: usize, reach: usize) -> Self {
        Self { states, reach, rates: vec![0.0; states * (2 * reach + 1)] }
    }

    pub fn add(&mut self, from: usize, to: usize, rate: f64) {
        let cell = self.cell(from, to);
        self.rates[cell] += rate;
    }

    fn cell(&self, from: usize, to: usize) -> usize {
        from * 2 * self.reach + self.reach + to
    }

    /// Chances in proportion; `None` if some state cannot reach the first.
    pub fn solve(mut self) -> Option<Vec<f64>> {
        for last in (1..self.states).rev() {
            let first = last.saturating_sub(self.reach);
            let onward = self.rates[self.cell(last, first)..self.cell(last, last)].to_vec();
            let leaving = Some(onward.iter().sum::<f64>()).filter(|&sum| sum > 0.0)?;
            for from in first..last {
                let row = self.cell(from, first)..=self.cell(from, last);
                if let Some((via, row)) =
                    self.rates[row].split_last_mut().filter(|(via, _)| **via > 0.0)
                {
                    *via /= leaving;
                    row.iter_mut().zip(&onward).for_each(|(rate, onward)| *rate += *via * onward);
                }
            }
        }
        let mut chances = vec![1.0];
        for state in 1..self.states {
            let earlier = state.saturating_sub(self.reach)..state;
            let chance: f64 =
                earlier.map(|from| chances[from] * self.rates[self.cell(from, state)]).sum();
            chances.push(chance);
            if chance > 1e100 {
                chances.iter_mut().for_each(|each| *each /= chance);
            }
        }
        Some(chances)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_birth_and_death_chain_is_geometric_even_past_the_range_of_a_float() {
        let mut band = BandMatrix::new(500, 3);
        for state in 1..500 {
            band.add(state - 1, state, 1000.0);
            band.add(state, state - 1, 1.0);
        }
        let chances = band.solve().unwrap();
        assert!(chances[480..].windows(2).all(|pair| (pair[1] / pair[0] - 1000.0).abs() < 1e-9));
    }
}
