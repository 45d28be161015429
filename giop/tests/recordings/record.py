#!/usr/bin/env python3
"""Record what omniORB and Combat send, as NAME.client and NAME.server beside this file.

Needs g++, omniidl, libomniorb4-dev and tcl-combat. The tests read the recordings and never run this.
The recordings were made with omniORB 4.2.5 and Combat 0.8. A reference holds the server's port, so its pinned digest
changes with each new recording.
"""

import os
import select
import socket
import struct
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent


def redirect(ior: str, port: int) -> tuple[str, int]:
    """Return the reference with another port, and the port that it had."""
    data = bytearray.fromhex(ior.strip().removeprefix("IOR:"))
    host = b"127.0.0.1\0"
    at = data.index(host) + len(host)
    layout = "<H" if data[0] else ">H"
    (original,) = struct.unpack_from(layout, data, at)
    struct.pack_into(layout, data, at, port)
    return "IOR:" + data.hex(), original


def relay(client: socket.socket, server: socket.socket) -> tuple[bytes, bytes]:
    """Pass bytes both ways until either side closes; return what each sent."""
    sent = {client: b"", server: b""}
    while True:
        for source in select.select([client, server], [], [])[0]:
            data = source.recv(1 << 16)
            if not data:
                return sent[client], sent[server]
            sent[source] += data
            (server if source is client else client).sendall(data)


def record(name: str, server_command: list[str], client_command: list[str], **env: str) -> None:
    """Run one client against one server, through a relay."""
    with (
        subprocess.Popen(server_command, stdout=subprocess.PIPE, text=True) as server,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        try:
            assert server.stdout
            ior, port = redirect(server.stdout.readline(), listener.getsockname()[1])
            listener.settimeout(20)
            with (
                subprocess.Popen([*client_command, ior], env=os.environ | env) as client,
                listener.accept()[0] as near,
                socket.create_connection(("127.0.0.1", port)) as far,
            ):
                requests, replies = relay(near, far)
            if client.returncode:
                raise SystemExit(f"{name}: the client failed")
        finally:
            server.kill()
    (HERE / f"{name}.client").write_bytes(requests)
    (HERE / f"{name}.server").write_bytes(replies)


def main() -> None:
    """Build the programs and make every recording."""
    with tempfile.TemporaryDirectory() as build:
        subprocess.run(["omniidl", "-bcxx", "-Wba", HERE / "specimen.idl"], cwd=build, check=True)
        sources = [str(HERE / "specimen.cc"), "specimenSK.cc", "specimenDynSK.cc"]
        libraries = ["-lomniDynamic4", "-lomniORB4", "-lomnithread"]
        subprocess.run(["g++", "-w", "-I.", "-o", "specimen", *sources, *libraries], cwd=build, check=True)
        omniorb = [f"{build}/specimen"]
        server = [*omniorb, "-ORBendPoint", "giop:tcp:127.0.0.1:"]
        # omniORB has wide characters from GIOP 1.2 on.
        record("omniorb-1.0", server, [*omniorb, "-ORBmaxGIOPVersion", "1.0"], NARROW="1")
        record("omniorb-1.1", server, [*omniorb, "-ORBmaxGIOPVersion", "1.1"], NARROW="1")
        record("omniorb-1.2", server, omniorb)
    combat = ["tclsh", str(HERE / "specimen.tcl")]
    record("combat", [*combat, "-ORBHostName", "127.0.0.1"], combat)


if __name__ == "__main__":
    main()
