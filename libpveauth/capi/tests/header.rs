//! pveauth.h is generated and committed. `UPDATE_HEADER=1 cargo test -p pveauth-capi` writes it anew.
#![cfg(test)]

use std::path::Path;

use cbindgen::{Builder, Config, DocumentationStyle, FunctionConfig, Language, Style};

fn macros() -> String {
    include_str!("../macros.txt")
        .trim_end()
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"))
        .replace("@MAJOR@", env!("CARGO_PKG_VERSION_MAJOR"))
        .replace("@MINOR@", env!("CARGO_PKG_VERSION_MINOR"))
        .replace("@PATCH@", env!("CARGO_PKG_VERSION_PATCH"))
}

#[test]
fn the_committed_header_is_what_the_source_says() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = Config {
        language: Language::C,
        style: Style::Both,
        header: Some(include_str!("../header.txt").trim_end().into()),
        include_guard: Some("PVEAUTH_H".into()),
        no_includes: true,
        sys_includes: ["stdbool.h", "stddef.h", "stdint.h"].map(String::from).into(),
        cpp_compat: true,
        usize_is_size_t: true,
        documentation_style: DocumentationStyle::Doxy,
        line_length: 110,
        after_includes: Some(macros()),
        function: FunctionConfig { must_use: Some("PVEAUTH_MUST_USE".into()), ..FunctionConfig::default() },
        ..Config::default()
    };
    let mut generated = Vec::new();
    Builder::new()
        .with_config(config)
        .with_src(root.join("src/lib.rs"))
        .generate()
        .unwrap()
        .write(&mut generated);

    let header = root.join("../include/pveauth.h");
    if std::env::var_os("UPDATE_HEADER").is_some() {
        std::fs::write(&header, &generated).unwrap();
    }
    assert!(std::fs::read(header).unwrap() == generated, "run UPDATE_HEADER=1 cargo test -p pveauth-capi");
}
