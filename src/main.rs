fn main() -> std::process::ExitCode {
    fieldbridge::main()
}
