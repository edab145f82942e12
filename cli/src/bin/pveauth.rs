fn main() -> std::process::ExitCode {
    pveauth::main(pveauth::Entry::Direct)
}
