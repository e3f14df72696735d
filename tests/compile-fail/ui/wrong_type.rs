use capy_runtime::ExposeSecret;

fn main() {
    let secrets = capy_fixture::Secrets::load().unwrap();
    let _: &str = secrets.port.expose_secret();
}
