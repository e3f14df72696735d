fn main() {
    capy_build::embed();
}
