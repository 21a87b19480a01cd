//! What a soak measures each second, and whether that levels off.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use remix_tests::Outcome;

/// The samples of each measure, by its name, and how much it may grow.
#[derive(Default)]
pub(crate) struct Series(BTreeMap<String, (Vec<f64>, f64)>);

impl Series {
    pub(crate) fn add(&mut self, name: String, sample: f64, most_growth: f64) {
        self.0.entry(name).or_insert((Vec::new(), most_growth)).0.push(sample);
    }

    pub(crate) fn add_process(&mut self, name: &str, id: u32) -> Outcome {
        let process = Path::new("/proc").join(id.to_string());
        let status = fs::read_to_string(process.join("status"))?;
        let memory = status.lines().find_map(|it| it.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        let kib: f64 = memory.ok_or("the process has ended")?.trim().parse()?;
        self.add(format!("{name}: own memory, MiB"), kib / 1024.0, 1.25);
        let descriptors = fs::read_dir(process.join("fd"))?.count();
        self.add(format!("{name}: descriptors"), descriptors as f64, 1.25);
        let maps = fs::read_to_string(process.join("maps"))?.lines().count();
        self.add(format!("{name}: memory maps"), maps as f64, 1.25);
        Ok(())
    }

    pub(crate) fn add_folder(&mut self, name: &str, folder: &Path) -> Outcome {
        // A file may be deleted between the listing and the look at it.
        let sizes = fs::read_dir(folder)?.filter_map(|it| Some(it.ok()?.metadata().ok()?.len()));
        self.add(
            format!("{name}: disk, MiB"),
            sizes.sum::<u64>() as f64 / f64::from(1 << 20),
            1.25,
        );
        Ok(())
    }

    /// Prints the median of each fifth of the soak. Returns the measures whose last fifth has
    /// outgrown the third.
    pub(crate) fn report(&self) -> Vec<&str> {
        println!("| Median of each fifth | 1 | 2 | 3 | 4 | 5 |\n|---|--:|--:|--:|--:|--:|");
        let mut growing = Vec::new();
        for (name, (samples, most_growth)) in &self.0 {
            let medians = [0, 1, 2, 3, 4].map(|fifth| {
                let [start, end] = [fifth, fifth + 1].map(|it| it * samples.len() / 5);
                quantile(&mut samples[start..end].to_vec(), 0.5)
            });
            println!("| {name} | {} |", medians.map(|it| format!("{it:.0}")).join(" | "));
            if medians[4] > medians[2] * most_growth {
                growing.push(name.as_str());
            }
        }
        growing
    }
}

pub(crate) fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get((samples.len() as f64 * share) as usize).copied().unwrap_or(f64::NAN)
}
