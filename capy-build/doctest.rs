// Makes a documentation example the build script of `fixtures/embedded`. It gives a function that
// tells what the last `embed` did: the names of the environments that it embedded, or its errors.
{
    let out = tempfile::tempdir().unwrap();
    // SAFETY: each example is a process of its own, with one thread.
    unsafe {
        std::env::set_var("OUT_DIR", out.path());
        std::env::set_var("CARGO_MANIFEST_DIR", concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/embedded"));
        // For an editor, errors go into the generated code, where an example can read them.
        std::env::set_var("RA_RUSTC_WRAPPER", "1");
        std::env::remove_var("DOCS_RS");
        std::env::remove_var("PROFILE");
    }
    move || -> Result<Vec<String>, String> {
        let code = std::fs::read_to_string(out.path().join("capy_secrets.rs")).unwrap();
        if let Some((_, errors)) = code.split_once("compile_error!") {
            return Err(errors.to_owned());
        }
        assert!(code.contains("pub database_url: __capy::SecretString"), "{code}");
        let environments = code.split("Environment { name: \"").skip(1);
        Ok(environments.map(|rest| rest.split('"').next().unwrap().to_owned()).collect())
    }
}
