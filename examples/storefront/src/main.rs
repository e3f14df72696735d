//! An ordinary program, which reads its environment and knows nothing of Capy.

fn main() -> Result<(), std::env::VarError> {
    println!("listening on port {}", std::env::var("PORT")?);
    println!("the payment key has {} characters", std::env::var("STRIPE_SECRET_KEY")?.len());
    Ok(())
}
