fn main() -> std::process::ExitCode {
    flowgrant::run(std::env::args_os())
}
