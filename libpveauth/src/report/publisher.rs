//! The service's duty to keep this node's file current. It reads no other node's, so no write sets off another.

use std::thread::sleep;

use crate::clock::unix_now;
use crate::format::node_file::NodeFile;
use crate::format::settings::KEYS;
use crate::store::node_name;
use crate::{Result, Store, limits};

pub fn keep_node_file(store: &Store, _: fn(&str)) -> ! {
    loop {
        let pause = publish(store, unix_now()).map_or(limits::NODE_FILE_RETRY, |()| limits::NODE_FILE_LOGINS);
        sleep(pause);
    }
}

fn publish(store: &Store, now: i64) -> Result<()> {
    let (node, new) = (node_name()?, NodeFile::new(now, KEYS.iter().map(|key| key.name.into()).collect()));
    let is_current = |old: NodeFile| {
        (old.release, old.settings) == (new.release.clone(), new.settings.clone())
            && now.abs_diff(old.written) < limits::NODE_FILE_RENEWAL.as_secs()
    };
    if store.node_file(&node, now)?.1.is_some_and(is_current) {
        return Ok(());
    }
    store.write_node_file(&node, &new)
}
