//! `edit`: changes values in a table of variables against environments.

use crate::context::Context;
use crate::error::Result;
use crate::ui::editor;
use crate::ui::options::{Message, examples};

pub(crate) const EXAMPLES: &str = examples!["cargo capy edit"];

pub(crate) fn run(cx: &Context, message: &Message) -> Result<()> {
    editor::run(cx, message.text.as_deref())
}
