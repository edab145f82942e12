#![no_main]

use libpveauth::factors::security_key::Keyring;
use libpveauth::format::datacenter::Datacenter;
use libpveauth::format::tfa::TfaCfg;
use libpveauth::names::Release;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(cfg) = TfaCfg::parse(file) else { return };
    let datacenter = Datacenter::parse(b"webauthn: rp=a,id=a.org\nu2f: appid=https://a.org").unwrap();
    let again = TfaCfg::parse(cfg.to_bytes(Release::Eight).unwrap().bytes()).unwrap();
    for (id, user) in &cfg.users {
        let reread = &again.users[id];
        assert_eq!(
            (&reread.totp, &reread.recovery, &reread.yubico),
            (&user.totp, &user.recovery, &user.yubico)
        );
        assert_eq!((reread.webauthn.len(), reread.u2f.len()), (user.webauthn.len(), user.u2f.len()));
        let _ = Keyring::new(&datacenter, user, None);
    }
});
