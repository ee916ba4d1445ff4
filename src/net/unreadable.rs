//! What can still be made out of a request that could not be read.

use http::{HeaderMap, HeaderName, HeaderValue};

const MAX_LINES: usize = 1000;

/// For telling the operator only. None of it is to be acted on.
pub struct Unreadable {
    /// With its remedy.
    pub cause: String,
    pub path: String,
    pub headers: HeaderMap,
}

impl Unreadable {
    /// From as much of an HTTP/1.1 head as has arrived.
    pub(super) fn from_head(head: &[u8], cause: String) -> Self {
        let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let target = lines
            .next()
            .and_then(|line| line.split(|&byte| byte == b' ').nth(1));
        let target = String::from_utf8_lossy(target.unwrap_or_default());
        let field = |line: &[u8]| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            let value = HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?;
            Some((HeaderName::from_bytes(name).ok()?, value))
        };
        let fields = lines.take_while(|line| !line.is_empty()).take(MAX_LINES);
        Self {
            cause,
            path: target.split('?').next().unwrap_or_default().to_owned(),
            headers: fields.filter_map(field).collect(),
        }
    }
}
