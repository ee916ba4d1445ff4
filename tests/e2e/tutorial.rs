//! Follows docs/tutorial.md as it is written, on ports of its own.

use std::net::TcpStream;

use crate::support::*;

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn the_tutorial_takes_an_unchanged_app_through_a_rotation() {
    let [app_port, port] = [free_port(), free_port()];
    let page = std::fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let page = page
        .replace("8080", "<proxy>")
        .replace("3000", &app_port.to_string())
        .replace("<proxy>", &port.to_string());
    let site = Site::with_app(App::start());
    for (name, script) in ["app.mjs", "sender.mjs"]
        .into_iter()
        .zip(blocks(&page, "js"))
    {
        site.write(name, script);
    }
    std::fs::create_dir(site.path("bin")).unwrap();
    std::os::unix::fs::symlink(binary(), site.path("bin/hookvet")).unwrap();
    // The packages that are installed already stand in for the registry.
    let mut prelude = format!(
        "PATH=$PWD/bin:$PATH; unset HOOKVET_LISTEN; npm() {{ ln -s {:?} .; }}",
        repository("tests/node/node_modules")
    );
    let shell = |prelude: &str, command: &str| {
        let mut shell = site.program("bash");
        shell.args(["-c", &format!("{prelude}\n{command}")]);
        shell
    };
    let (mut running, mut ports) = (Vec::new(), [app_port, port].into_iter());
    for block in page.split("```").skip(1).step_by(2) {
        if let Some(server) = block.strip_prefix("sh\n") {
            let server = format!("exec env {} >> output 2>> log", server.trim());
            running.push(Child(shell(&prelude, &server).spawn().unwrap()));
            let port = ports.next().unwrap();
            wait_until(&server, || TcpStream::connect(("127.0.0.1", port)).is_ok());
            // The other commands find the sidecar by this.
            wait_until("its state", || {
                running.len() == 1 || site.path("state/sidecar.json").exists()
            });
        }
        for step in block
            .strip_prefix("console")
            .unwrap_or_default()
            .split("\n$ ")
            .skip(1)
        {
            let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
            let run = || Ran::of(&mut shell(&prelude, command), b"");
            if command.contains("held list") {
                wait_until(command, || shows(&run(), expected));
            } else {
                let ran = run();
                assert!(shows(&ran, expected), "{command}\n{}", ran.all);
                assert_eq!(
                    ran.code != 0,
                    expected.starts_with("error"),
                    "{command}\n{}",
                    ran.all
                );
            }
            if command.starts_with("export") {
                prelude += &format!("\n{command}");
            }
        }
    }
    for event in ["evt_1", "evt_2", "evt_3", "evt_4"] {
        assert_eq!(site.read("output").matches(event).count(), 1, "{event}");
    }
}

/// Whether the words of each expected line are in one line of the output, in their order.
fn shows(ran: &Ran, expected: &str) -> bool {
    let is_in = |line: &str, got: &str| {
        let mut words = got.split_whitespace();
        line.split_whitespace()
            .filter(|word| *word != "…")
            .all(|word| words.any(|it| it == word))
    };
    expected
        .lines()
        .all(|line| ran.all.lines().any(|got| is_in(line, got)))
}
