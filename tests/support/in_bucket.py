"""Serves a folder's files from MinIO, under awkward keys, for as long as a command runs.

    python -m tests.support.in_bucket FOLDER COMMAND...

`{url}` in the command stands for the service's URL. The exit status is the command's.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.support import s3_servers
from tests.support.bucket import NAME
from tests.support.gateway import gateway_process

_PREFIX = "public é+files"


def main(folder, *command):
    with s3_servers.minio() as server:
        for number, file in enumerate(sorted(filter(Path.is_file, Path(folder).rglob("*")))):
            copy = server.folder / f"staged/Müller + {number % 5}/ä {number}+{file.name}"
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        server.rclone("copy", server.folder / "staged", f"bucket:{_PREFIX}")
        arguments = "serve", f"s3://{NAME}/{_PREFIX}", "--port", 0
        with gateway_process(server.folder, *arguments, environment=server.environment) as gateway:
            return subprocess.call([word.replace("{url}", gateway.url) for word in command])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
