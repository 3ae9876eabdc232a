#[path = "../bpf/compile.rs"]
mod compile;

fn main() {
    compile::bpf_object("src/bench/responder.bpf.c", "responder.bpf.o");
}
