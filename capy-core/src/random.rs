//! The operating system's generator.

/// Bytes from the operating system's generator.
///
/// # Panics
/// If the system has no generator, since nothing can safely go on without one.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

pub(crate) fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the operating system gives no random bytes");
}
