//! Conversations recorded with real daemons. Each `send` or `recv` event is one handshake step or frame.

use serde_json::Value;

pub const VERSIONS: [&str; 2] = ["4.4.0", "5.0.1"];

pub struct Event {
    pub op: String,
    pub client: String,
    pub bytes: Vec<u8>,
    pub meaning: Value,
}

pub fn load(name: &str, version: &str) -> Vec<Event> {
    let path = format!("{}/tests/recordings/{name}-{version}.json", env!("CARGO_MANIFEST_DIR"));
    let file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let event = |event: &Value| {
        let text = |key| event[key].as_str().unwrap_or_default().to_owned();
        let hex = text("hex");
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
        Event { op: text("op"), client: text("client"), bytes, meaning: event["meaning"].clone() }
    };
    file["events"].as_array().unwrap().iter().map(event).filter(|event| event.op != "note").collect()
}
