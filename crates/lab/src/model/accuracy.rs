//! How far out a prediction may be. docs/models.md has the measurements behind each statement.

use serde::Serialize;

/// How far a prediction's figures may be from the true ones. It does not cover the worst waits,
/// which are proved.
#[derive(Clone, Debug, Serialize)]
pub struct Accuracy {
    pub kind: Kind,
    /// The largest error as a share of the true figure; `None` if there is no largest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relative_error: Option<f64>,
    pub statement: String,
}

/// Whether an analysis is exact, approximate within a known error, or of unbounded error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Exact,
    Approximate,
    Unbounded,
}

impl Accuracy {
    pub(super) fn exact(statement: &str) -> Self {
        Self { kind: Kind::Exact, relative_error: Some(0.0), statement: statement.to_owned() }
    }

    pub(super) fn within(error: f64, statement: String) -> Self {
        Self { kind: Kind::Approximate, relative_error: Some(error), statement }
    }

    pub(super) fn unbounded(why: &str) -> Self {
        let statement = format!("the error has no bound, so check with `laneway sim`: {why}");
        Self { kind: Kind::Unbounded, relative_error: None, statement }
    }

    /// An analysis is exact only while no assumption is `broken`. One that states an error has
    /// allowed for them itself.
    pub(super) fn given(self, broken: &[String]) -> Self {
        if self.kind != Kind::Exact || broken.is_empty() {
            return self;
        }
        Self::unbounded("with an assumption broken, a figure can be out by a factor of 100 or more")
    }
}

impl Default for Accuracy {
    fn default() -> Self {
        Self::exact("the analysis is exact in the steady state")
    }
}
