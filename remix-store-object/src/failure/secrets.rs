//! The keys and tokens that no message may show, even if a server quotes them.

use std::collections::VecDeque;

use remix_store::mutex::Mutex;

/// Enough for the keys and tokens of every request that can still be in flight.
const RENEWED_SECRETS: usize = 64;

#[derive(Default)]
pub(crate) struct Secrets {
    fixed: Vec<String>,
    renewed: Mutex<VecDeque<String>>,
}

#[cfg_attr(not(feature = "s3"), expect(dead_code, reason = "only S3's secrets are known"))]
impl Secrets {
    pub(crate) fn new(fixed: impl IntoIterator<Item = String>) -> Self {
        Self { fixed: fixed.into_iter().collect(), renewed: Mutex::default() }
    }

    pub(crate) fn add(&self, secret: &str) {
        let mut renewed = self.renewed.lock();
        renewed.retain(|known| known != secret);
        renewed.push_front(secret.into());
        renewed.truncate(RENEWED_SECRETS);
    }
}

impl Secrets {
    pub(crate) fn hide(&self, text: &str) -> String {
        let renewed = self.renewed.lock();
        let mut secrets: Vec<_> = self.fixed.iter().chain(&*renewed).collect();
        secrets.retain(|secret| !secret.is_empty());
        // Hiding a secret that is part of another would leave the rest of that one in view.
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        secrets.iter().fold(text.into(), |text, secret| text.replace(*secret, "***"))
    }
}
