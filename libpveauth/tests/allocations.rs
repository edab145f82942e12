//! A check on an open handle allocates nothing, its looks at unchanged files included.
#![cfg(test)]
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::Duration;

use libpveauth::{Db, Store};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the system allocator's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: likewise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn checks_allocate_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("user.cfg");
    let lines =
        "user:a@pve:1:0\ntoken:a@pve!ci:0:1\ngroup:g:a@pve\npool:p::100\nacl:1:/pool:@g,a@pve!ci:PVEVMUser";
    fs::write(&file, lines).unwrap();
    for path in [directory.path(), &file] {
        fs::set_permissions(path, PermissionsExt::from_mode(0o700)).unwrap();
    }
    // A file that has only just changed is read again, whatever its times say.
    sleep(Duration::from_millis(2100));
    let db = Db::open(Store::new(&directory, &directory)).unwrap();
    let ask = |subject, path| db.has_privilege(subject, path, "VM.Console").unwrap();
    assert!(ask("a@pve", "/vms/100"));

    let before = ALLOCATIONS.get();
    assert_ne!(before, 0);
    for _ in 0..2 {
        assert!(ask("a@pve!ci", "vms//100/") && !ask("a@pve", "/vms/101") && !ask("nobody@pve", "/"));
        sleep(Duration::from_millis(500));
    }
    assert_eq!(ALLOCATIONS.get(), before);
}
