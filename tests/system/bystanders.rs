//! Programs that have nothing to do with a service behave as if MEAD were absent.

use std::io::{BufRead, BufReader, Write};
use system_tests::{Lab, Output, Route, assert_contains};

/// Runs a shell script without the library and with it, beside a running service and a web server on `$PORT`.
fn same_with_and_without(script: &str) -> String {
    let lab = Lab::new();
    lab.bank("").start_replicas(1);
    let listener = lab.listener();
    let port = listener.local_addr().unwrap().port().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().take(2) {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nhello\n").unwrap();
        }
    });
    let run = |mut shell: std::process::Command, folder: &str| -> Output {
        std::fs::create_dir(lab.path(folder)).unwrap();
        lab.run(shell.args(["-ec", script]).current_dir(lab.path(folder)).env("PORT", &port).env("no_proxy", "*"))
    };
    let without = run(lab.command("sh"), "without");
    assert_eq!(run(lab.preloaded("sh"), "with"), without);
    without.success()
}

#[test]
fn curl_behaves_the_same() {
    assert_eq!(same_with_and_without("curl -qsS -w '%{remote_ip}' http://127.0.0.1:$PORT/"), "hello\n127.0.0.1");
}

#[test]
fn python_behaves_the_same() {
    let script = r#"python3 - <<'END'
import asyncio, os, socket, subprocess, time, urllib.request

print(urllib.request.urlopen(f"http://127.0.0.1:{os.environ['PORT']}/").read())
print(os.getpid() == int(os.readlink("/proc/self")), os.urandom(16) != os.urandom(16))
open("now", "w").close()
print(abs(time.time() - os.stat("now").st_mtime) < 60, subprocess.check_output(["echo", "child"]))

async def main():
    server = await asyncio.start_server(lambda _, writer: (writer.write(b"async"), writer.close()), "127.0.0.1", 0)
    reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
    print(await reader.read(), writer.get_extra_info("socket").family == socket.AF_INET)

asyncio.run(main())
print(sorted(os.listdir("/proc/self/fd")))
END"#;
    assert_contains(&same_with_and_without(script), "b'hello\\n'\nTrue True\nTrue b'child\\n'\nb'async' True");
}

#[test]
fn git_behaves_the_same() {
    let script =
        "export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000'
        git init -qb main first; cd first; seq 10000 >numbers; git add numbers
        git -c user.name=Test -c user.email=test@example.org commit -qm Count
        git gc -q; git clone -q --no-local . ../second; cd ../second; git fsck; git log --stat";
    assert_contains(&same_with_and_without(script), "10000 insertions");
}

#[test]
fn a_preloaded_client_reaches_a_server_that_runs_without_mead() {
    let lab = Lab::new();
    let bank = lab.bank("");
    bank.start_plain();
    assert_eq!(bank.try_call(Route::Library, &["deposit", "savings", "5"]).success(), "5");
    assert_eq!(bank.status().state, "down");
}
