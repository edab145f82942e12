use libpveauth::format::datacenter::Datacenter;
use libpveauth::format::inventory;
use libpveauth::format::invitation::Invitation;
use libpveauth::format::node_file::NodeFile;
use libpveauth::format::settings::Settings;
use libpveauth::format::terminal_client::TerminalClient;
use libpveauth::format::tfa::UserFactors;
use libpveauth::format::user_shells::UserShells;

pub fn check(file: &[u8]) {
    if let Ok(settings) = Settings::parse(file) {
        assert!(*settings.id_range.start() >= 1000 && !settings.shell.contains([':', '\n']));
        let _ = settings.login_rule.path_on("node1");
    }
    if let Ok(shells) = UserShells::parse(file) {
        assert_eq!(UserShells::parse(&shells.to_bytes()), Ok(shells));
    }
    if let Ok(datacenter) = Datacenter::parse(file) {
        let _ = datacenter.u2f();
        let _ = libpveauth::factors::security_key::Enrolment::begin(
            &datacenter,
            "a@pve",
            "",
            &UserFactors::default(),
            None,
            0,
        );
    }
    if let Ok(client) = TerminalClient::parse(file)
        && let Ok(written) = client.to_bytes()
    {
        assert_eq!(TerminalClient::parse(written.bytes()), Ok(client));
    }
    if let Ok(invitation) = Invitation::parse(file) {
        assert_eq!(invitation.to_bytes().and_then(|written| Invitation::parse(&written)), Ok(invitation));
    }
    if let Ok(node) = NodeFile::parse(file) {
        assert_eq!(NodeFile::parse(&node.to_bytes().unwrap()), Ok(node));
    }
    let _ = (inventory::guests(file), inventory::storages(file));
    let _ = inventory::release_of_package(&String::from_utf8_lossy(file));
}
