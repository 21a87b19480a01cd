//! The vector kernels, and the choice between them at run time.

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod avx2;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod avx2_trie;
#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
mod neon;
mod portable;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2;
#[cfg(test)]
mod tests;
mod vector;

use core::fmt;

#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
use neon::Neon as Baseline;
use portable::Portable;
#[cfg(not(any(
    all(target_arch = "x86_64", target_feature = "sse2"),
    all(target_arch = "aarch64", target_feature = "neon", target_endian = "little")
)))]
use portable::Portable as Baseline;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
use sse2::Sse2 as Baseline;
pub(crate) use vector::{Job, Trie, Vector};

/// The best kernel that needs no detection. A step of a cursor is too short to dispatch.
pub(crate) const BASELINE: Baseline = Baseline;

/// A set of vector instructions that this CPU supports. All give the same results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kernel(Choice);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Choice {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    Avx2(avx2::Avx2),
    Baseline,
    Portable,
}

impl Kernel {
    /// The fastest kernel for this CPU.
    pub fn detect() -> Self {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
        if let Some(avx2) = avx2::Avx2::detect() {
            return Self(Choice::Avx2(avx2));
        }
        Self(if BASELINE.name() == Portable.name() { Choice::Portable } else { Choice::Baseline })
    }

    /// Every kernel that this CPU can run, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let best = Self::detect();
        let others = [Self(Choice::Baseline), Self(Choice::Portable)];
        let slower = others.into_iter().filter(move |other| other.name() != best.name());
        core::iter::once(best).chain(slower)
    }

    /// `avx2`, `sse2`, `neon` or `portable`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
            Choice::Avx2(avx2) => avx2.name(),
            Choice::Baseline => BASELINE.name(),
            Choice::Portable => Portable.name(),
        }
    }

    /// Dispatches once for a whole job, so that the kernel inlines into it.
    #[inline(always)]
    pub(crate) fn run<J: Job>(self, job: J) -> J::Output {
        match self.0 {
            #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
            Choice::Avx2(avx2) => avx2.run(job),
            Choice::Baseline => run_apart(BASELINE, job),
            Choice::Portable => run_apart(Portable, job),
        }
    }
}

/// Keeps the kernels that are not in use out of the caller's code.
#[inline(never)]
fn run_apart<J: Job>(vector: impl Vector, job: J) -> J::Output {
    job.run(vector)
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Kernel").field(&self.name()).finish()
    }
}
