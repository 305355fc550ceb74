//! The `laneway` command.

fn main() -> std::process::ExitCode {
    laneway::main(laneway::Extensions::new())
}
