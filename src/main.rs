fn main() -> std::process::ExitCode {
    plugmirror::run()
}
