//! The table against Proxmox's own, and whole command lines against the calls that they make.

use std::collections::BTreeSet;

use libpveauth::ErrorKind;
use serde_json::{Value, json};

use super::line::{self, Line, Typed};
use super::schema::{self, Schema};
use super::table::{self, Run};
use super::{Files, inputs, listings, request, storage};
use crate::output::render::{items, text};
use crate::syntax::{self, Kind, argument_name};
use crate::{Entry, Error, Result};

static RECORDED: Schema =
    Schema::new(|| schema::parse(include_bytes!("../../../tests/data/api/schema-excerpt.json")));
static MISSING: Schema = Schema::new(|| schema::parse(b"const apiSchema = [{\"cut short"));
static FORBIDDEN: Schema = Schema::new(|| panic!("the schema is parsed"));

/// Those of Proxmox's commands without a call of their own that a user can have all the same.
const REBUILT: [&str; 14] = [
    "qm disk import",
    "qm guest exec",
    "qm monitor",
    "qm remote-migrate",
    "qm status",
    "qm terminal",
    "qm wait",
    "pct console",
    "pct enter",
    "pct remote-migrate",
    "pct status",
    "pvesm extractconfig",
    "pvesm prune-backups",
    "qmrestore",
];

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}

fn read(schema: &'static Schema, line: &str) -> Result<Line<'static>> {
    match line::parse(&words(line), schema)? {
        Typed::Line(line) => Ok(line),
        _ => panic!("{line}: runs nothing"),
    }
}

/// As `METHOD /path name=value name=value`.
fn call(schema: &'static Schema, line: &str) -> Result<String> {
    let call = request::call(&read(schema, line)?, "n1")?;
    let parameters: String = call.parameters.iter().map(|(name, value)| format!(" {name}={value}")).collect();
    Ok(format!("{} /{}{parameters}", call.method.name(), call.path.join("/")))
}

#[test]
fn the_table_has_each_of_proxmoxs_commands_as_it_is() {
    let recorded = include_str!("../../../tests/data/api/commands.jsonl").lines();
    let recorded: Vec<Value> = recorded.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(recorded.len(), 120);
    let mut seen = BTreeSet::new();
    for theirs in &recorded {
        let name = format!("{} {}", text(&theirs["tool"]), text(&theirs["command"])).trim_end().to_owned();
        seen.insert(name.clone());
        if let Some(alias) = theirs["alias"].as_str() {
            let tool = text(&theirs["tool"]);
            assert_eq!(syntax::extend(&tool, &text(&theirs["command"])).unwrap(), format!("{tool} {alias}"));
            continue;
        }
        let row = table::find(&name).unwrap_or_else(|| panic!("{name} is missing"));
        if theirs["path"].is_null() && !REBUILT.contains(&name.as_str()) {
            let refusal = read(&FORBIDDEN, &format!("{name} 100 --any thing")).err().unwrap();
            assert!(refusal.kind() == ErrorKind::Denied && refusal.to_string().contains(&name), "{refusal}");
            continue;
        }
        assert!(!row.is_refused(), "{name}");
        let positional =
            theirs["positional"].as_array().cloned().unwrap_or(vec![theirs["positional"].clone()]);
        let ours: Vec<_> = row.arguments.iter().map(|argument| json!(argument_name(argument))).collect();
        assert_eq!(ours, positional, "{name}");
        let Some(path) = theirs["path"].as_str() else { continue };

        let target = row.target.unwrap();
        let method = row.described_by.unwrap_or(target.method);
        assert_eq!(
            (target.template().as_str(), method.name()),
            (path, text(&theirs["method"]).as_str()),
            "{name}"
        );
        let fixed = theirs["fixed"].as_object().unwrap().iter().filter(|(key, _)| *key != "node");
        assert!(
            fixed
                .map(|(key, value)| (key.clone(), text(value)))
                .eq(row.fixed.iter().map(|(k, v)| ((*k).into(), (*v).into())))
        );
        for input in items(&theirs["local_input"]).iter().filter(|_| name != "pvesm alloc") {
            assert!(row.options.iter().any(|option| input == option.name), "{name} --{input}");
        }
        let parameters = schema::parameters(RECORDED.call(method, &request::segments(path)).unwrap());
        for argument in row.arguments {
            assert_eq!(
                argument.starts_with('['),
                parameters[argument_name(argument)]["optional"] == 1,
                "{name}"
            );
        }
    }
    let is_ours = |name: &&str| name.starts_with("pvesh ") || name.ends_with(" help") || *name == "console";
    let names = table::all().map(|row| row.name).chain(table::OTHER_NAMES.iter().map(|(other, _)| *other));
    assert_eq!(names.filter(|name| !is_ours(name)).map(String::from).collect::<BTreeSet<_>>(), seen);
}

#[test]
fn a_line_becomes_the_call_that_roots_command_makes() {
    for (line, meant) in [
        ("qm set 100 --mem 640 -onboot yes", "POST /nodes/n1/qemu/100/config memory=640 onboot=1"),
        ("qm set 100 --onboot --kvm=off --ba 0", "POST /nodes/n1/qemu/100/config onboot=1 kvm=0 balloon=0"),
        (
            "qm set 100 --delete a --del b --name x --name y",
            "POST /nodes/n1/qemu/100/config delete=a,b name=y",
        ),
        (
            "qm set 100 --net7 a --net7 b --description -x",
            "POST /nodes/n1/qemu/100/config net7=b description=-x",
        ),
        ("qm set 100 --new -1 --newer --new no", "POST /nodes/n1/qemu/100/config new=-1 new=no newer=1"),
        ("qm shut 100 --FORCESTOP", "POST /nodes/n1/qemu/100/status/shutdown forceStop=1"),
        ("qm resize 100 scsi0 +1M", "PUT /nodes/n1/qemu/100/resize disk=scsi0 size=+1M"),
        ("qm di mo 100 scsi0 --target-vmid 7", "POST /nodes/n1/qemu/100/move_disk target-vmid=7 disk=scsi0"),
        ("qm mo 100", "POST /nodes/n1/qemu/100/monitor"),
        ("qm guest exec 100 --timeout 0 -- db --password=x -h", "POST /nodes/n1/qemu/100/agent/exec"),
        ("pct restore 7 local:b/c.tar", "POST /nodes/n1/lxc vmid=7 ostemplate=local:b/c.tar restore=1"),
        ("pvesm free local:100/a.raw", "DELETE /nodes/n1/storage/local/content/local:100/a.raw"),
        ("pvesm free a --storage b", "DELETE /nodes/n1/storage/b/content/a"),
        (
            "vzdump 100 101 --exclude-path a --exclude-path b",
            "POST /nodes/n1/vzdump exclude-path=a exclude-path=b vmid=100,101",
        ),
        ("qmrestore local:b/c 7 --uniq", "POST /nodes/n1/qemu unique=1 archive=local:b/c vmid=7"),
        ("pvesh --noproxy get //cluster/resources/ --ty vm --output=json", "GET /cluster/resources type=vm"),
        ("pvesh set /nodes/n2/lxc/7/config --onb no", "PUT /nodes/n2/lxc/7/config onboot=0"),
    ] {
        assert_eq!(call(&RECORDED, line).as_deref(), Ok(meant), "{line}");
    }
}

#[test]
fn without_the_schema_options_pass_as_they_are_typed() {
    for (line, meant) in [
        ("qm set 100 -memory 640 --onboot --s 1", "POST /nodes/n1/qemu/100/config memory=640 onboot=1 s=1"),
        ("pvesh set /a --password -Xy3 --b", "PUT /a password=-Xy3 b=1"),
        ("pvesh set /a --cipassword --b", "PUT /a b=1"),
        ("pvesh get /nodes --output json --node n2", "GET /nodes node=n2"),
    ] {
        assert_eq!(call(&MISSING, line).as_deref(), Ok(meant), "{line}");
    }
}

#[test]
fn a_line_without_options_of_proxmoxs_does_not_parse_the_schema() {
    for line in [
        "qm list",
        "qm start 100",
        "qm status 100 --verb",
        "qm snapshot 100 s1",
        "pct list",
        "vzdump 100",
        "pvesh get /version --output-format json",
    ] {
        call(&FORBIDDEN, line).unwrap();
    }
}

#[test]
fn each_mistake_is_named() {
    for (line, message) in [
        ("qm start", "VMID is missing; usage: qm start VMID"),
        ("qm start --skiplock 100", "VMID is missing"),
        ("qm start 100 200", "unexpected argument '200'"),
        ("qm st 100", "'qm st' is ambiguous: status, start, stop"),
        ("qm move 100", "unknown command 'qm move'"),
        ("qm unl 100", "'qm unlock' is for root alone"),
        ("qm set 100 --s 1", "--s is ambiguous: --sshkeys, --sata0, --sata1, --scsi0"),
        ("qm set 100 --onboot maybe", "--onboot takes yes (1) or no (0)"),
        ("qm status 100 --colour", "unknown option --colour"),
        ("qm destroy 100/snapshot/s1", "'100/snapshot/s1' is not a valid VMID"),
        ("qm destroy 0100", "'0100' is not a valid VMID"),
        ("qm delsnapshot 100 ", "'' is not a valid SNAPNAME"),
        ("qm rollback 100 a/b", "'a/b' is not a valid SNAPNAME"),
        ("pvesh create /unknown --client-key", "--client-key needs a value"),
        ("pvesm free /etc/passwd", "a volume's id is STORAGE:NAME"),
    ] {
        let error = call(&RECORDED, line).unwrap_err().to_string();
        assert!(error.starts_with(message), "{line}: {error}");
    }
}

#[test]
fn no_error_repeats_a_secret() {
    const SECRET: &str = "Xy7-hunter2";
    const TOKEN: &str = "0a1b2c3d-0000-4000-8000-0123456789ab";
    for schema in [&RECORDED, &MISSING] {
        for line in [
            format!("qm set 100 --cipassword {SECRET}"),
            format!("qm set 100 --cipassword -{SECRET}"),
            format!("qm set 100 --cipassword two {SECRET}"),
            format!("qm set 100 --cipassword{SECRET}"),
            format!("qm set 100 --name --cipassword={SECRET}"),
            format!("qm guest passwd 100 root {SECRET}"),
            format!("pct create 7 a:b --password={SECRET}"),
            format!("pvesh create /nodes/n1/certificates/custom --key {SECRET}"),
            format!("pvesm add cephfs far --keyring {SECRET}"),
            format!("pvesh create /storage --encryption-key {SECRET}"),
            format!("qm remote-migrate 100 7 host=a,apitoken=PVEAPIToken=joe@pve!ci={TOKEN}"),
        ] {
            let error = match read(schema, &line) {
                Ok(line) => {
                    let sent = request::call(&line, "n1").unwrap().parameters.clone();
                    let parts = sent.iter().flat_map(|(name, value)| value.split(',').chain([name.as_str()]));
                    inputs::without_secrets(&Error::invalid(parts.collect::<Vec<_>>().join(" ")), &line)
                }
                Err(error) => error,
            };
            assert!(
                !error.to_string().contains(SECRET) && !error.to_string().contains(TOKEN),
                "{line}: {error}"
            );
        }
    }
}

#[test]
fn no_words_move_a_call_off_its_rows_path() {
    const WORDS: [&str; 24] = [
        "100",
        "100",
        "s1",
        "a:b/c",
        "",
        "/",
        "..",
        "a/b",
        "-",
        "--",
        "-1",
        "é",
        "--vmid",
        "--node=x",
        "--storage",
        "--volume",
        "--snapname",
        "--password",
        "-cip",
        "--s",
        "--onboot",
        "--=",
        "--é",
        "{node}",
    ];
    let (mut rng, mut calls) = (fastrand::Rng::with_seed(23), 0);
    for row in table::all().flat_map(|row| [row; 100]).filter(|row| row.program() != "pvesh") {
        let mut typed = words(row.name);
        typed.extend((0..rng.usize(..5)).map(|_| WORDS[rng.usize(..WORDS.len())].to_owned()));
        let Ok(Typed::Line(line)) = line::parse(&typed, [&RECORDED, &MISSING][rng.usize(..2)]) else {
            continue;
        };
        let (Ok(call), Some(target)) = (request::call(&line, "n1"), row.target) else { continue };
        let template = target.template().replace("{node}", "n1");
        let (meant, routed) = (request::segments(&template), request::segments(&call.path.join("/")));
        assert!(routed.len() == meant.len() || template.ends_with("{volume}") && routed.len() > meant.len());
        assert!(
            meant.iter().zip(&routed).all(|(meant, is)| meant == is || meant.starts_with('{')),
            "{typed:?}"
        );
        calls += 1;
    }
    assert!(calls > 300, "{calls}");
}

#[test]
fn with_standard_input_only_no_option_reads_a_file() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    let mut tried = 0;
    for row in table::all() {
        for option in row.options.iter().filter(|option| option.kind == Kind::Text(table::FILE)) {
            let arguments = " 100".repeat(row.arguments.len());
            let line = format!("{}{arguments} --{}={file}", row.name, &option.name[..5]);
            let gather = |files| inputs::gather(&mut read(&MISSING, &line).unwrap(), files);
            assert_eq!(gather(Files::Any), Ok(()), "{line}");
            assert_eq!(gather(Files::StandardInputOnly).unwrap_err().kind(), ErrorKind::Denied, "{line}");
            tried += 1;
        }
    }
    assert_eq!(tried, 10);
}

#[test]
fn roots_side_of_pveauth_runs_no_guest_command() {
    for entry in [Entry::Direct, Entry::Sudo, Entry::Service] {
        for line in ["qm list", "--as joe@pve qm list", "vz 100", "console 100"] {
            let error = syntax::parse(entry, &words(line)).err().unwrap();
            assert!(error.to_string().contains("runs as the user who types it"), "{line}: {error}");
        }
    }
}

#[test]
fn what_the_recordings_lack_is_laid_out_too() {
    let settings = json!({"lxc": [["lxc.b", "1"], ["lxc.a", "2"]], "swap": 0, "digest": "d"});
    assert_eq!(listings::config(&settings), "swap: 0\nlxc.b: 1\nlxc.a: 2\n");
    let changes = json!([{"key": "b", "value": 1, "pending": 2}, {"key": "a", "value": 3, "delete": 1}, {"key": "c", "delete": 1}]);
    assert_eq!(listings::pending(&changes), "del a: 3\ncur b: 1\nnew b: 2\n");
    assert_eq!(listings::vms(&json!([])) + &listings::containers(&json!([])), "");
    let off = json!([{"storage": "nas", "type": "nfs", "enabled": 0, "active": 0, "total": 0}]);
    assert!(
        storage::status(&off)
            .ends_with(&format!("nas         nfs   disabled{0:>16}{0:>16}{0:>16}      N/A\n", 0))
    );
    let volumes = json!([
        {"volid": "l:t", "format": "txz", "content": "vztmpl"},
        {"volid": "l:i", "format": "iso", "content": "iso", "approximate-size": 1234},
    ]);
    assert!(
        storage::content(&volumes).ends_with("l:i iso     iso       ~1234\nl:t txz     vztmpl        -\n")
    );
}

#[test]
fn no_answer_makes_a_layout_panic_or_loop() {
    let long = "x".repeat(70_000);
    let circle = json!([{"name": "a", "parent": "b"}, {"name": "b", "parent": "a"}, {"name": "a"}, {"name": "a", "parent": "a"}]);
    let keys =
        ["vmid", "volid", "storage", "size", "name", "key", "snaptime", "total", "maxmem", "path", "lxc"];
    let odd =
        [json!(null), json!(long), json!(-1e300), json!([[]]), json!({"a": {}}), json!(true), json!("NaN")];
    let records = odd.iter().map(|value| Value::from_iter(keys.map(|key| (key, value.clone()))));
    let mut answers: Vec<Value> = records.clone().chain(odd.clone()).collect();
    answers.extend([records.collect(), odd.iter().cloned().collect(), circle]);
    for row in table::all() {
        if let Run::Print(layout) = row.run {
            for answer in &answers {
                let lines = layout(answer);
                assert!(lines.is_empty() || lines.ends_with('\n'), "{}", row.name);
            }
        }
    }
}
