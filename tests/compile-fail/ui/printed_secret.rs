fn main() {
    let secrets = capy_fixture::Secrets::load().unwrap();
    println!("{}", secrets.database_url);
    println!("{}", secrets.port);
}
