//! Holds each answer of a gateway to its OpenAPI document, and remembers what has been seen.

use super::harness::{Connection, Gateway, Response};
use serde_json::Value;
use std::collections::BTreeSet;
use std::sync::Mutex;

pub const DOCUMENT: &str = include_str!("../../../src/gateway/openapi.json");

pub struct Contract {
    document: Value,
    /// Such as `GET /v1/service 200`, and the codes of problems.
    unseen: Mutex<BTreeSet<String>>,
}

/// A stream of server-sent events.
pub struct Events<'a> {
    contract: &'a Contract,
    connection: Connection,
    unread: String,
}

impl Contract {
    pub fn new() -> Contract {
        let contract = Contract {
            document: serde_json::from_str(DOCUMENT).unwrap(),
            unseen: Mutex::default(),
        };
        let mut unseen = BTreeSet::new();
        for (route, operation) in contract.operations() {
            let statuses = operation["responses"].as_object().unwrap().keys();
            unseen.extend(statuses.map(|status| format!("{route} {status}")));
        }
        unseen.extend(contract.codes().iter().map(|code| code["const"].as_str().unwrap().into()));
        Contract { unseen: Mutex::new(unseen), ..contract }
    }

    /// Each with its method and its path's template.
    pub fn operations(&self) -> impl Iterator<Item = (String, &Value)> {
        self.document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
            let methods = methods.as_object().unwrap().iter();
            methods.map(move |(method, operation)| {
                (format!("{} {path}", method.to_uppercase()), operation)
            })
        })
    }

    pub fn unseen(&self) -> Vec<String> {
        self.unseen.lock().unwrap().iter().cloned().collect()
    }

    fn codes(&self) -> &[Value] {
        self.document["components"]["schemas"]["Code"]["oneOf"].as_array().unwrap()
    }

    #[track_caller]
    pub fn get(&self, gateway: &Gateway, path: &str) -> Response {
        self.ask(gateway, &format!("GET {path}"), &[], "")
    }

    #[track_caller]
    pub fn post(&self, gateway: &Gateway, path: &str, body: impl AsRef<[u8]>) -> Response {
        self.ask(gateway, &format!("POST {path}"), &[], body)
    }

    #[track_caller]
    pub fn ask(
        &self,
        gateway: &Gateway,
        target: &str,
        headers: &[&str],
        body: impl AsRef<[u8]>,
    ) -> Response {
        let response = gateway.connect().ask(target, headers, body.as_ref()).unwrap();
        let route = self.check(target, &response);
        if let (200, "POST /v1/requests") = (response.status, &*route) {
            self.assert_is("RequestFile", &serde_json::from_slice(body.as_ref()).unwrap());
        }
        response
    }

    /// `None` if it is refused.
    pub fn watch(
        &self,
        gateway: &Gateway,
        parameters: &str,
        headers: &[&str],
    ) -> Option<Events<'_>> {
        let (mut connection, target) = (gateway.connect(), format!("GET /v1/watch{parameters}"));
        let response = connection.ask(&target, headers, b"").unwrap();
        self.check(&target, &response);
        (response.status == 200).then_some(Events {
            contract: self,
            connection,
            unread: String::new(),
        })
    }

    /// Gives the route that `target` belongs to.
    #[track_caller]
    pub fn check(&self, target: &str, response: &Response) -> String {
        let (status, bare) = (response.status, target.split('?').next().unwrap());
        let is_its = |(route, _): &(String, _)| match route.split_once('{') {
            Some((start, _)) => bare.starts_with(start),
            None => bare == route,
        };
        let Some((route, operation)) = self.operations().find(is_its) else {
            assert!([404, 405].contains(&status), "{target} is not described, but gave {status}");
            self.check_problem(response);
            return String::new();
        };
        let listed = self.resolve(&operation["responses"][status.to_string()]);
        assert!(listed.is_object(), "{route} does not list {status}: {}", response.body);
        for name in listed["headers"].as_object().into_iter().flat_map(|headers| headers.keys()) {
            assert!(response.headers.contains_key(&name.to_lowercase()), "{route} lacks {name}");
        }
        let kind = response.headers["content-type"].split(';').next().unwrap();
        let schema = &listed["content"][kind]["schema"];
        assert!(schema.is_object(), "{route} does not list {kind} for {status}");
        if kind == "application/json" {
            let value = serde_json::from_str(&response.body).unwrap();
            assert_eq!(self.validate(schema, &value), Ok(()), "{route}: {:.2000}", response.body);
        }
        if status >= 400 {
            self.check_problem(response);
        }
        self.unseen.lock().unwrap().remove(&format!("{route} {status}"));
        route
    }

    /// Each code's description starts with its status.
    #[track_caller]
    fn check_problem(&self, response: &Response) {
        let problem: Value = serde_json::from_str(&response.body).unwrap();
        self.assert_is("Problem", &problem);
        let code = self.codes().iter().find(|code| code["const"] == problem["code"]).unwrap();
        assert!(code["description"].as_str().unwrap().starts_with(&response.status.to_string()));
        self.unseen.lock().unwrap().remove(problem["code"].as_str().unwrap());
    }

    #[track_caller]
    pub fn assert_is(&self, name: &str, value: &Value) {
        assert_eq!(self.validate(self.schema(name), value), Ok(()), "not a {name}: {value}");
    }

    fn schema(&self, name: &str) -> &Value {
        &self.document["components"]["schemas"][name]
    }

    fn resolve<'a>(&'a self, value: &'a Value) -> &'a Value {
        value["$ref"]
            .as_str()
            .map_or(value, |pointer| self.document.pointer(&pointer[1..]).unwrap())
    }

    /// Knows the keywords that the document uses, and panics at any other.
    fn validate(&self, schema: &Value, value: &Value) -> Result<(), String> {
        let (fields, items) = (value.as_object(), value.as_array().map_or(&[][..], Vec::as_slice));
        let whole = |number: &Value| number.as_number().and_then(|number| number.as_i128());
        for (keyword, rule) in self.resolve(schema).as_object().unwrap() {
            let mut list = rule.as_array().into_iter().flatten();
            let holds = match keyword.as_str() {
                "description" | "format" => true,
                "const" => rule == value,
                "type" => match rule.as_str().unwrap() {
                    "object" => value.is_object(),
                    "array" => value.is_array(),
                    "string" => value.is_string(),
                    "boolean" => value.is_boolean(),
                    "null" => value.is_null(),
                    "integer" => whole(value).is_some(),
                    other => panic!("the type {other} is unknown"),
                },
                "minimum" => whole(value) >= whole(rule),
                "maximum" => whole(value) <= whole(rule),
                "minItems" => Some(items.len() as u64) >= rule.as_u64(),
                "maxItems" => Some(items.len() as u64) <= rule.as_u64(),
                "pattern" => value.as_str().is_some_and(|text| {
                    let is_hex = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
                    is_hex && *rule == format!("^[0-9a-f]{{{}}}$", text.len())
                }),
                "required" => list.all(|name| value.get(name.as_str().unwrap()).is_some()),
                "oneOf" => list.filter(|option| self.validate(option, value).is_ok()).count() == 1,
                "prefixItems" => {
                    list.zip(items).all(|(rule, item)| self.validate(rule, item).is_ok())
                }
                "items" => {
                    items.iter().try_for_each(|item| self.validate(rule, item)).map(|()| true)?
                }
                "additionalProperties" => {
                    let known = &self.resolve(schema)["properties"];
                    fields.into_iter().flatten().all(|(name, _)| known.get(name).is_some())
                }
                "properties" => {
                    for (name, field) in fields.into_iter().flatten() {
                        let verdict =
                            rule.get(name).map_or(Ok(()), |rule| self.validate(rule, field));
                        verdict.map_err(|broken| format!("{name}: {broken}"))?;
                    }
                    true
                }
                other => panic!("the keyword {other} is unknown"),
            };
            if !holds {
                return Err(keyword.clone());
            }
        }
        Ok(())
    }
}

impl Events<'_> {
    /// The lines up to the next blank one, or `None` at the stream's end.
    pub fn block(&mut self) -> Option<String> {
        while !self.unread.contains("\n\n") {
            self.unread += str::from_utf8(&self.connection.chunk().unwrap()?).unwrap();
        }
        let (block, rest) = self.unread.split_once("\n\n").unwrap();
        let block = block.to_owned();
        self.unread = rest.to_owned();
        Some(block)
    }

    /// The data of the next event, which is a transaction or a problem.
    pub fn data(&mut self) -> Value {
        let block =
            std::iter::from_fn(|| self.block()).find(|block| block.contains("data: ")).unwrap();
        let (first, data) = block.split_once("\ndata: ").unwrap();
        let data: Value = serde_json::from_str(data).unwrap();
        if first == "event: failure" {
            self.contract.assert_is("Problem", &data);
        } else {
            self.contract.assert_is("Committed", &data);
            assert_eq!(first, format!("id: {}", data["index"]));
        }
        data
    }
}

#[test]
fn the_schemas_refuse_what_differs_from_a_real_receipt() {
    let contract = Contract::new();
    let receipt: Value =
        serde_json::from_str(include_str!("../../fixtures/v1/second.json")).unwrap();
    contract.assert_is("Receipt", &receipt);
    for (pointer, wrong) in [
        ("/version", "2"),
        ("/index", "-1"),
        ("/header/count", "4294967296"),
        ("/header/time", "1.5"),
        ("/path", r#"["00"]"#),
        ("/commit", r#"{"openings": []}"#),
        ("/transaction/outcome/reply", r#"{"result": "{}", "error": ""}"#),
    ] {
        let mut changed = receipt.clone();
        *changed.pointer_mut(pointer).unwrap() = serde_json::from_str(wrong).unwrap();
        assert!(contract.validate(contract.schema("Receipt"), &changed).is_err(), "{pointer}");
    }
}
