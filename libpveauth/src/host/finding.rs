//! What a check of this node found, and what to do about it.

use std::fmt::Display;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    /// Worth knowing, but logins work as intended.
    Warning,
    /// Someone who should get in cannot, or the other way round.
    Fault,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub severity: Severity,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<String>,
}

impl Finding {
    /// The message with any remedy.
    pub(super) fn sentence(&self) -> String {
        self.remedy
            .as_ref()
            .map_or_else(|| self.message.clone(), |remedy| format!("{} ({remedy})", self.message))
    }
}

/// Each finding that is not well, as one sentence with its remedy.
pub(super) fn complaints(findings: &[Finding]) -> Vec<String> {
    findings.iter().filter(|finding| finding.remedy.is_some()).map(Finding::sentence).collect()
}

/// The findings of one check. Nothing can be reported as wrong without a remedy.
pub(super) struct Check {
    name: &'static str,
    findings: Vec<Finding>,
}

impl Check {
    pub fn new(name: &'static str) -> Self {
        Self { name, findings: Vec::new() }
    }

    pub fn fault(&mut self, message: impl Display, remedy: impl Display) {
        self.add(Severity::Fault, message, Some(remedy.to_string()));
    }

    pub fn warning(&mut self, message: impl Display, remedy: impl Display) {
        self.add(Severity::Warning, message, Some(remedy.to_string()));
    }

    pub fn ok(&mut self, message: impl Display) {
        self.add(Severity::Ok, message, None);
    }

    /// What was found, or else `all_well`.
    pub fn finish(mut self, all_well: impl Display) -> Vec<Finding> {
        if self.findings.is_empty() {
            self.ok(all_well);
        }
        self.findings
    }

    /// What was found, for a check that adds to another of the same name.
    pub fn into_findings(self) -> Vec<Finding> {
        self.findings
    }

    fn add(&mut self, severity: Severity, message: impl Display, remedy: Option<String>) {
        self.findings.push(Finding { check: self.name, severity, message: message.to_string(), remedy });
    }
}

pub(super) const RUN_SETUP: &str = "run `pveauth setup`";
