//! The wrap keys: their file, the services that seal it, and the copy that a running server holds.

#[cfg(feature = "aws-kms")]
pub(crate) mod aws_kms;
pub(crate) mod local_unlock;
pub(crate) mod sealer;
#[cfg(feature = "bin")]
pub(crate) mod transit;
pub(crate) mod wrap_key;
pub(crate) mod wrap_key_cache;
pub(crate) mod wrap_key_file;
