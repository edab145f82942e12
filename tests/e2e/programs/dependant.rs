//! A program outside the workspace that asks libpveauth about /etc/pve.

use libpveauth::{Db, Result, Store};

fn main() -> Result<()> {
    let db = Db::open(Store::default())?;
    for privilege in ["Sys.Console", "Sys.Modify"] {
        println!("{privilege}: {}", db.has_privilege("joe@pve", "/nodes/node1", privilege)?);
    }
    Ok(())
}
