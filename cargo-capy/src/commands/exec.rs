//! `exec`: becomes a program, with the values in its environment.

use capy_core::Precedence;

use crate::checkout::{Checkout, DotenvFile, LOCAL_OVERRIDES};
use crate::cli::{ExecOpts, Global};
use crate::failure::Result;
use crate::program;
use crate::reading::{Reader, Source};

pub(super) fn run(global: &Global, opts: &ExecOpts) -> Result<()> {
    let (checkout, env) = (Checkout::open(global)?, global.env_or_dev());
    let declared = checkout.declarations(opts.package.as_deref())?;
    let source = Source::find(&checkout, &env)?;
    let overrides = DotenvFile::read(checkout.root(), LOCAL_OVERRIDES)?;
    let values = Reader::unlock(&checkout, &env, source)?.with_overrides(&checkout, &overrides)?;
    let precedence = if opts.stored_wins { Precedence::Stored } else { Precedence::Caller };
    let environment = program::environment(&values, declared.as_ref(), precedence)?;
    match program::replace_with(&opts.words, &environment)? {}
}
