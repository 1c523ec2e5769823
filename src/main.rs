/// With this allocator, every platform's build behaves as the one that is measured.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    flowgrant::run(std::env::args_os())
}
