#!/usr/bin/env python3
"""Puts two servers behind nginx on loopback, kills one midway, and checks that every query is answered rightly.

Needs nginx and numpy. It starts an nginx of its own, and leaves the system's alone.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from deployment import Answer, Client, Server, arguments, serve

CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    upstream chet {{
        server 127.0.0.1:{servers[0].port};
        server 127.0.0.1:{servers[1].port};
    }}
    server {{
        listen 127.0.0.1:{port};
        client_max_body_size 4g;
        location / {{
            proxy_pass http://chet;
            proxy_read_timeout 1h;
            proxy_next_upstream error timeout non_idempotent;
        }}
    }}
}}
"""


@contextlib.contextmanager
def nginx(folder: Path, servers: list[Server]) -> Iterator[int]:
    """Yields its port."""
    program = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if program is None:
        raise SystemExit("nginx is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "nginx.conf").write_text(CONFIGURATION.format(servers=servers, port=port))
    process = subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "nginx.log"])
    try:
        # It writes this file once it listens.
        while not (folder / "nginx.pid").exists():
            if process.poll() is not None:
                raise SystemExit(f"nginx did not start: {(folder / 'nginx.log').read_text()}")
            time.sleep(0.05)
        yield port
    finally:
        process.terminate()
        process.wait()


def main() -> None:
    options = arguments(__doc__)
    total = options.clients * options.queries
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = [stack.enter_context(serve(options.program, folder / f"{at}.log")) for at in range(2)]
        port = stack.enter_context(nginx(folder, servers))
        clients = [Client(folder / str(at), port, options) for at in range(options.clients)]

        def work(at: int) -> list[Answer]:
            return [clients[at].query(at * options.queries + query) for query in range(options.queries)]

        with ThreadPoolExecutor(options.clients) as pool:
            jobs = [pool.submit(work, at) for at in range(options.clients)]
            while sum(server.answered() for server in servers) < total // 2 and not all(job.done() for job in jobs):
                time.sleep(0.02)
            servers[0].process.kill()
            answers = [answer for job in jobs for answer in job.result()]
        killed, survivor = (server.answered() for server in servers)

    figures = {
        "answers": len(answers),
        "max_error": max(answer.error for answer in answers),
        "by_the_killed_server": killed,
        "by_the_other": survivor,
        "key_uploads": sum(answer.key_uploads for answer in answers),
    }
    print(json.dumps(figures, indent=2))
    if not all(answer.error <= options.tolerance for answer in answers):
        raise SystemExit("an answer is wrong")
    if not 0 < killed < survivor:
        raise SystemExit("the first server was not killed midway through its share; raise --queries")


if __name__ == "__main__":
    main()
