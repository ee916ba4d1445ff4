//! Text on its way in from files and on its way out to people.

use std::borrow::Cow;

use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

/// No config, keyring or secret comes near this; a path that names a device or a log file does.
const MAX_FILE: u64 = 16 << 20;

pub const HIDDEN: &str = "(hidden: it may be a secret)";

/// A file's bytes, which may be a secret.
pub type Contents = Zeroizing<Vec<u8>>;

pub fn read_file(path: &Path) -> io::Result<Contents> {
    // Opening a pipe would block every later reload.
    match std::fs::metadata(path)? {
        found if found.is_dir() => Err(io::Error::other("it is a folder")),
        found if !found.is_file() => Err(io::Error::other("it is not a regular file")),
        _ => read_all(std::fs::File::open(path)?),
    }
}

pub fn read_all(source: impl Read) -> io::Result<Contents> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(512));
    if source.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 16 MiB"));
    }
    Ok(bytes)
}

/// Bytes that are neither UTF-8 nor UTF-16.
#[derive(Debug, PartialEq)]
pub struct NotText {
    pub line: usize,
}

impl std::fmt::Display for NotText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(
            "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8, or a key as PEM",
        )
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page is refused, not guessed.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, NotText> {
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                let before = &bytes[..error.valid_up_to()];
                return Err(NotText {
                    line: before.split(|&b| b == b'\n').count(),
                });
            }
        },
    });
    if text.contains('\0') {
        return Err(NotText { line: 1 });
    }
    // U+001A is the end-of-file mark that DOS tools append.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    let unix = Zeroizing::new(text.replace("\r\r\n", "\n").replace("\r\n", "\n"));
    Ok(Zeroizing::new(unix.replace('\r', "\n")))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err(NotText { line: 1 });
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_quotes_the_input| NotText { line: 1 })
}

/// Whether `text` may be a secret that was pasted where a name belongs.
pub fn looks_secret(text: &str) -> bool {
    let prefixed = ["whsec_", "whsk_", "sws_", "shpss_"]
        .iter()
        .any(|prefix| text.contains(prefix));
    let random = |run: &str| {
        run.len() >= 20
            && run.contains(|c: char| c.is_ascii_alphabetic())
            && (run.contains(|c: char| c.is_ascii_digit())
                || run.contains(char::is_uppercase) && run.contains(char::is_lowercase))
    };
    prefixed
        || text.ends_with('=')
        || text
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '+')
            .any(random)
}

/// A name from the operator's own input, fit to repeat in an error.
pub fn shown(text: &str) -> Cow<'_, str> {
    if looks_secret(text) {
        HIDDEN.into()
    } else {
        text.into()
    }
}

/// A variable's name for an error. One that is neither set nor in capitals may be a short secret.
pub fn shown_variable(name: &str) -> Cow<'_, str> {
    if name.contains(char::is_lowercase) && std::env::var_os(name).is_none() {
        HIDDEN.into()
    } else {
        shown(name)
    }
}

/// A path for an error. Only its last part can be a pasted secret, unless the secret has a slash.
pub fn shown_path(path: &Path) -> String {
    let text = path.to_string_lossy();
    let folder_exists = path
        .parent()
        .is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir());
    let unknown = if folder_exists {
        path.file_name().unwrap_or_default().to_string_lossy()
    } else {
        text.clone()
    };
    if !path.exists() && looks_secret(&unknown) {
        shown(&unknown).into_owned()
    } else {
        text.into_owned()
    }
}

/// A URL or path from outside, escaped and cut short, without its query or any part that may be a
/// token.
pub fn shown_url(url: &str) -> String {
    let parts = before_query(url).split('/');
    let shown = parts.map(|part| {
        if looks_secret(part) || part.contains('@') {
            "(hidden)"
        } else {
            part
        }
    });
    printable(shown.collect::<Vec<_>>().join("/").as_bytes(), 200)
}

/// Also before a query that was begun with `&` or an escaped `?`, as happens to a URL with a token.
pub fn before_query(url: &str) -> &str {
    let starts = ["?", "#", "&", "%3F", "%3f", "%26"]
        .iter()
        .filter_map(|it| url.find(it));
    &url[..starts.min().unwrap_or(url.len())]
}

pub fn without_known<'a>(text: &str, secrets: impl Iterator<Item = &'a str>) -> String {
    secrets
        .filter(|secret| !secret.is_empty())
        .fold(text.to_owned(), |text, secret| {
            text.replace(secret, "(hidden)")
        })
}

/// Text from another program, without the `known` secrets or anything that may be a key, a token or
/// a signature.
pub fn without_secrets<'a>(text: &str, known: impl Iterator<Item = &'a str>) -> String {
    let text = without_known(text, known);
    let mut is_hidden = vec![false; text.len()];
    // Base64 may have been escaped for JSON or a URL.
    mark_runs(&text, b"+/=%\\", &mut is_hidden, |run| {
        let has = |kind: fn(&u8) -> bool| run.iter().any(kind);
        has(u8::is_ascii_digit) || has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase)
    });
    // Names have the marks of base64url too, but few digits or capitals.
    mark_runs(&text, b"-_", &mut is_hidden, |run| {
        let capitals = run.iter().filter(|byte| byte.is_ascii_uppercase()).count();
        let has_both_cases = capitals > 0 && run.iter().any(u8::is_ascii_lowercase);
        has_both_cases && (run.iter().any(u8::is_ascii_digit) || capitals * 6 >= run.len())
    });
    let mut start = 0;
    let shown = is_hidden.chunk_by(|a, b| a == b).map(|same| {
        start += same.len();
        if same[0] {
            "(hidden)"
        } else {
            &text[start - same.len()..start]
        }
    });
    shown.collect()
}

/// Marks each long run of letters, digits and `others` that `is_random`.
fn mark_runs(text: &str, others: &[u8], mut marks: &mut [bool], is_random: impl Fn(&[u8]) -> bool) {
    let belongs = |byte: &u8| byte.is_ascii_alphanumeric() || others.contains(byte);
    for run in text.as_bytes().chunk_by(|a, b| belongs(a) == belongs(b)) {
        let own = marks.split_off_mut(..run.len()).unwrap_or_default();
        if run.len() >= 24 && belongs(&run[0]) && is_random(run) {
            own.fill(true);
        }
    }
}

/// A stranger's bytes as one line that cannot steer a terminal, cut to `limit` bytes.
pub fn printable(bytes: &[u8], limit: usize) -> String {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && *byte != b'\\';
    if bytes.len() <= limit && bytes.iter().all(is_plain) {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    let mut out = String::new();
    for chunk in bytes[..bytes.len().min(limit)].utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' => out.push(c),
                _ => out.extend(c.escape_debug()),
            }
        }
        for byte in chunk.invalid() {
            out.push_str(&format!("\\x{byte:02x}"));
        }
    }
    if bytes.len() > limit {
        out.push('…');
    }
    out
}

/// "1 delivery" or "2 deliveries".
pub fn counted(count: impl std::fmt::Display, one: &str, many: &str) -> String {
    let count = count.to_string();
    format!("{count} {}", if count == "1" { one } else { many })
}

/// Never rounds some to none, or most to all.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        some if some > 0.0 && some < 1.0 => "<1%".into(),
        most if most > 99.0 && most < 100.0 => ">99%".into(),
        percent => format!("{percent:.0}%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for saved in [
            "pär\n".as_bytes().to_vec(),
            "\u{feff}pär\r\n".as_bytes().to_vec(),
            "pär\r".as_bytes().to_vec(),
            wide("\u{feff}pär\r\n", u16::to_le_bytes),
            wide("\u{feff}pär\r\n", u16::to_be_bytes),
            wide("pär\n", u16::to_le_bytes),
        ] {
            assert_eq!(*decode(&saved).unwrap(), "pär\n", "{saved:?}");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\np\xe4r").unwrap_err(), NotText { line: 3 });
    }

    #[test]
    fn outside_bytes_cannot_steer_a_terminal() {
        let shown = printable("a\x1b[2J\n\u{202e}\"é".as_bytes(), 99);
        assert_eq!(shown, "a\\u{1b}[2J\\n\\u{202e}\"é");
        assert_eq!(printable(b"\xff12345", 3), "\\xff12…");
    }

    #[test]
    fn a_signature_in_base64url_is_hidden_and_a_long_name_is_not() {
        let shown = |text| without_secrets(text, std::iter::empty());
        assert_eq!(
            shown("want q3Zx-7TbLm_0aKvW9-sYcD4e_RfG1hJ-uN8oPiXw2Qk."),
            "want (hidden)."
        );
        assert_eq!(
            shown(r"é njaaHHJvS9OaN\/q3Zx7TbLm0aKvW9sYcD4eRfG1h+78= é"),
            "é (hidden) é"
        );
        for name in [
            "Stripe-Signature-Verification-Error",
            "no_signature_for_scheme_v1_found",
        ] {
            assert_eq!(shown(name), name);
        }
    }

    #[test]
    fn secrets_are_told_from_names() {
        for secret in ["whsec_abc", "d6d51d10367e51de4afe45aa", "c2VjcmV0cw=="] {
            assert!(looks_secret(secret), "{secret}");
        }
        for name in [
            "BILLING_WEBHOOK_SECRET_2026",
            "2026-12-20",
            "upstream_timeuot",
        ] {
            assert!(!looks_secret(name), "{name}");
        }
    }
}
