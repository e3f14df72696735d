//! Wipes a whole file's worth of secret bytes.

use std::ops::Deref;

use zeroize::Zeroizing;

/// A buffer that is wiped on drop in one pass. `Zeroizing` writes one byte at a time, which for a
/// large `.env` takes as long as parsing it.
#[derive(Default)]
pub struct Wiped<T: Default + Into<Vec<u8>>>(T);

impl<T: Default + Into<Vec<u8>> + zeroize::Zeroize> From<Zeroizing<T>> for Wiped<T> {
    fn from(mut buffer: Zeroizing<T>) -> Self {
        Self(std::mem::take(&mut *buffer))
    }
}

#[cfg(feature = "client")]
impl Wiped<Vec<u8>> {
    /// The same buffer as text, unless it is not UTF-8.
    pub(crate) fn into_text(mut self) -> Result<Wiped<String>, Self> {
        match String::from_utf8(std::mem::take(&mut self.0)) {
            Ok(text) => Ok(Wiped(text)),
            Err(error) => Err(Self(error.into_bytes())),
        }
    }
}

#[cfg(feature = "client")]
impl Wiped<String> {
    pub(crate) fn into_bytes(mut self) -> Wiped<Vec<u8>> {
        Wiped(std::mem::take(&mut self.0).into_bytes())
    }
}

impl<T: Default + Into<Vec<u8>>> Deref for Wiped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Default + Into<Vec<u8>>> Drop for Wiped<T> {
    fn drop(&mut self) {
        wipe(&mut std::mem::take(&mut self.0).into());
    }
}

/// Zeroes all of the allocation. The barrier keeps the compiler from leaving out writes that nothing reads.
fn wipe(bytes: &mut Vec<u8>) {
    bytes.clear();
    bytes.resize(bytes.capacity(), 0);
    zeroize::optimization_barrier(bytes.as_slice());
}

#[test]
fn wipe_reaches_what_was_cut_off_and_keeps_the_allocation() {
    let mut bytes = vec![7; 100];
    bytes.truncate(10);
    let place = bytes.as_ptr();
    wipe(&mut bytes);
    assert_eq!(bytes, [0; 100]);
    assert_eq!(bytes.as_ptr(), place);
}
