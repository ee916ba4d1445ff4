//! Who runs a command, for the audit trail.

/// The person behind sudo, if there is one. The user id is there because a variable can lie.
pub fn user() -> String {
    let uid = rustix::process::getuid().as_raw();
    let name = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()));
    name.map_or(format!("uid {uid}"), |name| format!("{name} (uid {uid})"))
}
