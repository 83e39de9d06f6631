//! The Model Context Protocol, as far as a gateway has to read it: which tool a message calls, and
//! which tools an answer lists.

mod json;
mod message;
mod session_id;
mod tool_list;

pub use message::Message;
pub use session_id::SessionIds;
pub use tool_list::filter_tool_lists;
