/// The image is built for musl, whose own allocator is slow. With this one every build behaves as the one measured.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    flowgrant::run(std::env::args_os())
}
