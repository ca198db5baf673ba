//! The cases, as tests/conformance/README.md describes them.

use iaccf::crypto::{Digest, PublicKey, Signature};
use iaccf::protocol::{Header, Index, Reply, RequestBody, Salt};
use serde::{Deserialize, Serialize};

pub const FILL: &str = "@fill@";

#[derive(Serialize, Deserialize)]
pub struct Case<T> {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub breaks: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also: Vec<String>,
    #[serde(flatten)]
    pub input: T,
}

#[derive(Serialize, Deserialize)]
pub struct GenesisCase {
    pub genesis: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<Names>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Names {
    pub service: Digest,
    pub configuration: Digest,
}

#[derive(Serialize, Deserialize)]
pub struct NamedHandover {
    pub handover: String,
}

/// What a verifier starts with.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trust {
    pub genesis: String,
    pub known: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ReceiptCase {
    #[serde(flatten)]
    pub trust: Trust,
    pub receipt: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<Fill>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<Vec<Digest>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signers: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<Report>,
}

#[derive(Serialize, Deserialize)]
pub struct MoveCase {
    #[serde(flatten)]
    pub trust: Trust,
    pub successor: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signers: Option<Vec<String>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Fill {
    pub text: String,
    pub times: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub index: String,
    pub time: String,
    pub request: Digest,
    pub client: PublicKey,
    pub procedure: String,
    pub arguments: String,
    #[serde(flatten)]
    pub reply: Reply,
    pub batch: Digest,
    pub epoch: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Vec<Digest>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    pub procedure: String,
    pub arguments: String,
}

#[derive(Serialize, Deserialize)]
pub struct BundleCase {
    #[serde(flatten)]
    pub trust: Trust,
    pub seed: Digest,
    pub min_index: String,
    pub salt: Salt,
    pub calls: Vec<Call>,
    pub sent: String,
    pub results: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reports: Option<Vec<Report>>,
}

#[derive(Serialize, Deserialize)]
pub struct SignatureCase {
    pub key: PublicKey,
    pub message: Digest,
    pub signature: Signature,
}

impl Report {
    pub fn new(
        (request, body): (Digest, &RequestBody),
        reply: &Reply,
        index: Index,
        header: &Header,
        epoch: u64,
    ) -> Report {
        Report {
            index: index.to_string(),
            time: header.time.to_string(),
            request,
            client: body.client,
            procedure: body.procedure.clone(),
            arguments: body.arguments.clone(),
            reply: reply.clone(),
            batch: header.id(),
            epoch,
            path: None,
        }
    }
}

/// A case's input, which reports nothing if it is refused.
pub trait Input {
    fn drop_report(&mut self) {}
}

impl Input for GenesisCase {
    fn drop_report(&mut self) {
        self.report = None;
    }
}

impl Input for ReceiptCase {
    fn drop_report(&mut self) {
        self.report = None;
    }
}

impl Input for BundleCase {
    fn drop_report(&mut self) {
        self.reports = None;
    }
}

impl Input for MoveCase {}
impl Input for SignatureCase {}
impl Input for NamedHandover {}

/// The cases of one file.
pub struct Cases<T>(pub Vec<Case<T>>);

impl<T: Input + Serialize> Cases<T> {
    pub fn good(&mut self, name: &str, input: impl Into<T>) {
        self.add(None, name, input);
    }

    /// `rules` has the rule that it breaks, and after spaces any that it cannot help breaking too.
    pub fn bad(&mut self, rules: &str, name: &str, input: impl Into<T>) {
        self.add(Some(rules), name, input);
    }

    pub fn add(&mut self, rules: Option<&str>, name: &str, input: impl Into<T>) {
        let mut rules = rules.into_iter().flat_map(|rules| rules.split(' ')).map(String::from);
        let (breaks, mut input) = (rules.next(), input.into());
        let name = breaks.as_ref().map_or(name.into(), |rule| format!("{rule}: {name}"));
        assert!(self.0.iter().all(|case| case.name != name), "two cases are named {name}");
        if breaks.is_some() {
            input.drop_report();
        }
        self.0.push(Case { name, breaks, also: rules.collect(), input });
    }

    /// One case a line, in ASCII, so that no editor or terminal makes anything of it.
    pub fn text(&self) -> String {
        let lines: Vec<String> = self.0.iter().map(|case| escaped(&json(case))).collect();
        format!("[\n{}\n]\n", lines.join(",\n"))
    }
}

pub fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap()
}

/// The same JSON, in ASCII.
pub fn escaped(json: &str) -> String {
    let mut text = String::new();
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => text.push(byte.into()),
            _ => text += &format!("\\u{unit:04x}"),
        }
    }
    text
}

/// `text` with the first `old` replaced.
pub fn replaced(text: &str, old: &str, new: &str) -> String {
    assert!(text.contains(old), "{old} is not in {text}");
    text.replacen(old, new, 1)
}
