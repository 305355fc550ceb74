//! Sorting packets by their headers: the rules that they match, and whose subscriber each one is.

mod address_map;
mod classifier;
mod directory;
mod rule;
mod shadow;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod vector;

pub use classifier::{BURST, Classifier, KeyBurst, MAX_RULES};
pub use directory::{Directory, SubscriberKey};
pub use rule::{Action, Rule};
pub use shadow::never_matching;
