fn main() {
    let secrets = capy_fixture::Secrets::load().unwrap();
    let _ = secrets.databse_url;
}
