"""Real nginx, on a configuration that has been rewritten to use loopback and one folder."""

import signal
import socket
import subprocess
import time
from contextlib import contextmanager

from tests.support.peers import START_SECONDS, program


def rewritten(text, replacements):
    """Each must apply, so that a change to an example can't leave a real address in it."""
    for old, new in replacements.items():
        assert old in text, old
        text = text.replace(old, str(new))
    return text


def around(site, folder):
    """A whole configuration, as a distribution puts one around the files of conf.d."""
    kinds = ("client_body", "proxy", "fastcgi", "scgi", "uwsgi")
    paths = "".join(f"{kind}_temp_path {folder}/{kind};\n" for kind in kinds)
    logs = f"access_log {folder}/default.log;\n"
    return f"pid {folder}/nginx.pid;\nevents {{}}\nhttp {{\n{paths}{logs}{site}}}\n"


@contextmanager
def nginx(configuration, folder, port):
    file, log = folder / "nginx.conf", folder / "error.log"
    file.write_text(configuration)
    options = f"daemon off; master_process off; error_log {log} info;"
    process = subprocess.Popen([program("nginx"), "-e", log, "-c", file, "-g", options])
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _is_listening(port):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.02)
        yield process
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
