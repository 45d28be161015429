//! What `mead status --json` prints. These types are the tests' own, so that a renamed field fails them.

use serde::Deserialize;
use serde_json::Value;

#[derive(Clone, Debug, Deserialize)]
pub struct Replica {
    pub id: u32,
    pub pid: u32,
    pub host: String,
    pub role: String,
    pub applied: u64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Decision {
    pub time: String,
    pub change: String,
    pub reason: String,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub name: String,
    pub state: String,
    pub style: String,
    pub requests: u64,
    pub contract: String,
    pub replicas: Vec<Replica>,
    pub decisions: Vec<Decision>,
    pub notes: Vec<String>,
    pub overrides: Vec<String>,
    pub set_aside: Vec<String>,
    /// The indexes of the log's last entry, and of the last checkpoint.
    pub position: u64,
    pub checkpoint: u64,
    /// Every other field.
    #[serde(flatten)]
    pub rest: Value,
}

impl Status {
    /// Picks one service out of the output of `mead status --json`.
    #[track_caller]
    pub fn parse(json: &str, service: &str) -> Self {
        #[derive(Deserialize)]
        struct All {
            services: Vec<Status>,
        }
        let all: All = serde_json::from_str(json).unwrap_or_else(|error| panic!("{error} in the status {json:?}"));
        all.services.into_iter().find(|it| it.name == service).expect("the status lists the service")
    }

    /// The process ids of the replicas that are up to date.
    pub fn ready(&self) -> Vec<u32> {
        self.replicas.iter().filter(|it| it.role != "joining").map(|it| it.pid).collect()
    }

    /// Whether it serves with this many replicas, all of them up to date.
    pub fn is_ready(&self, count: usize) -> bool {
        self.state == "serving" && self.replicas.len() == count && self.ready().len() == count
    }

    /// The primary or leader, or the first of the active replicas.
    #[track_caller]
    pub fn answering(&self) -> &Replica {
        let answers = |replica: &&Replica| matches!(replica.role.as_str(), "primary" | "leader" | "active");
        self.replicas.iter().find(answers).unwrap_or_else(|| panic!("no replica answers in {self:?}"))
    }

    /// The process id of a follower or a backup.
    #[track_caller]
    pub fn spare(&self) -> u32 {
        let spare = self.replicas.iter().find(|replica| matches!(replica.role.as_str(), "follower" | "backup"));
        spare.unwrap_or_else(|| panic!("no replica is spare in {self:?}")).pid
    }

    pub fn has(&self, pid: u32) -> bool {
        self.replicas.iter().any(|replica| replica.pid == pid)
    }

    pub fn has_note(&self, words: &str) -> bool {
        self.notes.iter().any(|note| note.contains(words))
    }

    /// How many replicas the setting in force asks to run.
    pub fn processes(&self) -> usize {
        self.rest["setting"]["processes"].as_u64().expect("the status has a setting") as usize
    }
}
