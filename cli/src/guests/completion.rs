//! The values that completion offers for guest commands: the user's own guests, their snapshots, and more.

use std::env;

use libpveauth::Result;
use libpveauth::Store;
use libpveauth::internal::Nobody;
use libpveauth::internal::guests::{Api, Method};
use serde_json::Value;

use super::job::Session;
use super::locate;
use super::request::{self, segments};
use super::table::API_PATH;
use super::{pvesh, schema};
use crate::completion::{self, Wanted};
use crate::output;
use crate::output::render::{items, text};

/// Proxmox's own scripts for bash and zsh run `qm bashcomplete`, and a user's PATH leads them here.
pub fn is_asked_by_bash(words: &[String]) -> bool {
    words.get(1).is_some_and(|word| word == "bashcomplete")
}

pub fn answer_bash(program: &str) -> Result<()> {
    let line = env::var("COMP_LINE").unwrap_or_default();
    let point = env::var("COMP_POINT").ok().and_then(|point| point.parse().ok()).unwrap_or(usize::MAX);
    let line: String = line.chars().take(point).collect();
    let mut words: Vec<_> = [program].into_iter().chain(line.split_whitespace().skip(1)).collect();
    if line.ends_with(char::is_whitespace) {
        words.push("");
    }
    let candidates = completion::candidates(&words, |wanted| values(wanted).unwrap_or_default());
    // The shell inserts a candidate as it is, and other users choose some of the names.
    let is_plain = |c: char| c.is_alphanumeric() || "@%+,./:=_-".contains(c);
    candidates.iter().filter(|candidate| candidate.chars().all(is_plain)).try_for_each(output::line)
}

pub fn values(wanted: &Wanted<'_>) -> Result<Vec<String>> {
    let first_argument = wanted.arguments.first().copied();
    let Some(grammar) = super::grammar(wanted.command, first_argument) else { return Ok(Vec::new()) };
    let kind = grammar.row.guest_kind();
    let makes_guest = kind.is_some() && grammar.row.target.is_some_and(|target| !target.scope.is_guest());
    let guest =
        |session: &mut Session| locate::find(session, kind, request::vmid(first_argument.unwrap_or(""))?);
    let open = Session::open_without_prompts;
    Ok(match wanted.name {
        "newid" | "vmid" if makes_guest || wanted.name == "newid" => {
            vec![text(&open()?.get(segments("cluster/nextid"))?)]
        }
        "vmid" | "target-vmid" => {
            locate::visible(&mut open()?, kind)?.iter().map(|guest| guest.vmid.to_string()).collect()
        }
        "snapname" | "snapshot" if !wanted.command.ends_with(" snapshot") => {
            let mut session = open()?;
            let call = guest(&mut session)?.call(Method::Get, "snapshot", &[]);
            field(&session.call(&call)?, "name").into_iter().filter(|name| name != "current").collect()
        }
        "storage" => {
            let mut session = open()?;
            let path = segments(&format!("nodes/{}/storage", session.api.node()));
            field(&session.get(path)?, "storage")
        }
        "target" | "node" if grammar.row.program() != "pvesm" => {
            field(&open()?.get(segments("nodes"))?, "node")
        }
        API_PATH => {
            let directory = &wanted.start[..wanted.start.rfind('/').map_or(0, |slash| slash + 1)];
            let path = segments(directory);
            let children = pvesh::children(grammar.schema, &path, &open()?.get(path.clone())?);
            let directory = if wanted.start.is_empty() { "/" } else { directory };
            children.unwrap_or_default().iter().map(|child| format!("{directory}{child}")).collect()
        }
        name => {
            let parameters = grammar.described().map(schema::parameters).unwrap_or_default();
            parameters
                .get(name)
                .map_or(&[][..], |property| items(&property["enum"]))
                .iter()
                .map(text)
                .collect()
        }
    })
}

fn field(records: &Value, name: &str) -> Vec<String> {
    items(records).iter().map(|record| text(&record[name])).collect()
}

impl Session {
    fn open_without_prompts() -> Result<Self> {
        Ok(Self { api: Api::connect(&Store::default())?, person: Box::new(Nobody) })
    }
}
