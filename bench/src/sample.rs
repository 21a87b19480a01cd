//! A figure that was measured once in each of several rounds.

use std::fmt;

/// It prints as its median, and half its interquartile range as a share of that.
#[derive(Clone, Default)]
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn push(&mut self, figure: f64) {
        self.0.push(figure);
    }

    pub fn median(&self) -> f64 {
        self.quartile(2)
    }

    pub fn rounds(&self) -> u64 {
        self.0.len() as u64
    }

    /// The least and the greatest.
    pub fn extremes(&self) -> (f64, f64) {
        (self.quartile(0), self.quartile(4))
    }

    /// Divides round by round, so that whatever slowed both in one round cancels out.
    pub fn over(&self, divisor: &Self) -> Self {
        Self(self.0.iter().zip(&divisor.0).map(|(a, b)| a / b).collect())
    }

    /// As `Display`, for a ratio.
    pub fn times(&self) -> String {
        let decimals = [3.0, 100.0].iter().filter(|&&limit| self.median() < limit).count();
        format!("{:.decimals$}× ±{:.0}%", self.median(), self.spread_percent())
    }

    fn spread_percent(&self) -> f64 {
        50.0 * (self.quartile(3) - self.quartile(1)) / self.median()
    }

    fn quartile(&self, number: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let quarters = (sorted.len() - 1) * number;
        let (below, above) = (sorted[quarters / 4], sorted[quarters.div_ceil(4)]);
        below + (above - below) * (quarters % 4) as f64 / 4.0
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0} ±{:.0}%", self.median(), self.spread_percent())
    }
}
