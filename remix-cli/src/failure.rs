//! What is said of an error, in the terms of someone who runs the command.

use std::io::ErrorKind;

use remix_db::Error;

/// `is_check` is whether the command was `verify` or `repair`.
pub(crate) fn explain(error: &anyhow::Error, is_check: bool) -> String {
    let reworded = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref() {
        // The library tells a programmer to define it.
        Some(Error::Undefined { what, name, .. }) => {
            format!("the {what} {name:?} is a program's own, and this command does not have it")
        }
        _ => cause.to_string(),
    };
    let causes = Vec::from_iter(error.chain().map(reworded)).join(": ");
    let advice = error.downcast_ref().and_then(|error| advice(error, is_check));
    advice.into_iter().fold(causes, |causes, advice| format!("{causes}\n{advice}"))
}

fn advice(error: &Error, is_check: bool) -> Option<&'static str> {
    const VERIFY: &str = "`remixdb verify` checks the whole store.";
    match error {
        Error::Io { error, .. } if error.kind() == ErrorKind::NotFound && !is_check => Some(VERIFY),
        Error::Corruption { .. } if !is_check => Some(VERIFY),
        Error::Undefined { what: "merge operator", .. } => Some(
            "Only that program can merge. Once it has compacted the keyspace, this command can read \
             every value.",
        ),
        Error::NotClosed { .. } => Some(
            "Nothing was changed. If that writer has crashed, or is to be stopped, give --take-over.",
        ),
        Error::CannotMerge { .. } => Some("`remixdb put` or `remixdb delete` of the key mends it."),
        _ => None,
    }
}
