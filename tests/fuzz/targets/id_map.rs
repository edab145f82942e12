#![no_main]

use libpveauth::format::id_map::IdMap;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(map) = IdMap::parse(file) else { return };
    assert_eq!(IdMap::parse(&map.to_bytes()), Ok(map));
});
