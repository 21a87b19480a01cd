//! Debian's package records, as real data to store.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::model::Model;

/// The values of a record's fields, by name.
type Fields = BTreeMap<String, String>;

/// The records by package. Of several for one package, the last is kept.
pub struct Packages(BTreeMap<String, Fields>);

impl Packages {
    /// Up to `most` records of a file, or else of the output of `apt-cache dumpavail`.
    pub fn read(file: Option<&Path>, most: usize) -> Result<Self> {
        let text = match file {
            Some(file) => fs::read(file).with_context(|| format!("cannot read {}", file.display())),
            None => available().context("cannot run `apt-cache dumpavail`; give --packages"),
        }?;
        let text = String::from_utf8_lossy(&text);
        let records = text.split("\n\n").filter(|record| !record.trim().is_empty());
        let packages = Self(records.take(most).map(parse).collect::<Result<_>>()?);
        ensure!(!packages.0.is_empty(), "no packages; run `apt-get update`, or give --packages");
        Ok(packages)
    }

    /// A JSON object for each package, under a key such as `package/bash`.
    pub fn documents(&self) -> Result<Model> {
        let pair = |(package, fields): (&String, &Fields)| {
            Ok((format!("package/{package}").into_bytes(), serde_json::to_vec(fields)?))
        };
        Ok(Model::of_pairs(self.0.iter().map(pair).collect::<Result<_>>()?))
    }

    /// A pair for each field, under a key such as `package/bash/Section`.
    pub fn fields(&self) -> Model {
        let pairs = self.0.iter().flat_map(|(package, fields)| {
            fields.iter().map(move |(name, value)| {
                (format!("package/{package}/{name}").into_bytes(), value.clone().into_bytes())
            })
        });
        Model::of_pairs(pairs.collect())
    }
}

fn available() -> Result<Vec<u8>> {
    let output = Command::new("apt-cache").arg("dumpavail").output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(output.stdout)
}

/// Returns the package's name, and its fields without the hashes, which nothing can compress.
fn parse(record: &str) -> Result<(String, Fields)> {
    let mut fields: Vec<(String, String)> = Vec::new();
    for line in record.lines().filter(|line| !line.is_empty()) {
        match fields.last_mut() {
            Some((_, value)) if line.starts_with([' ', '\t']) => value.extend(["\n", line]),
            _ => {
                let (name, value) =
                    line.split_once(':').with_context(|| format!("{line:?} is not a field"))?;
                fields.push((name.into(), value.trim().into()));
            }
        }
    }
    let fields = Fields::from_iter(fields.into_iter().filter(|(name, _)| !is_hash(name)));
    let package = fields.get("Package").with_context(|| format!("{record:?} names no package"))?;
    Ok((package.clone(), fields))
}

fn is_hash(field: &str) -> bool {
    matches!(field, "MD5sum" | "Description-md5") || field.starts_with("SHA")
}
