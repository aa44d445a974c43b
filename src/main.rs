//! The `fieldbridge` binary. All of its code is in the library, where the fuzzer can reach it too.

fn main() -> std::process::ExitCode {
    fieldbridge::main()
}
