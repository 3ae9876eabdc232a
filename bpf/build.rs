mod compile;

fn main() {
    compile::bpf_object("src/filter.bpf.c", "filter.bpf.o");
}
