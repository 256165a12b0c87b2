"""Real S3 servers on loopback: MinIO, and rclone's, which ignores conditions."""

import os
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import requests

from tests.support import peers
from tests.support.bucket import ACCESS_KEY, NAME, SECRET_KEY, aws_environment


@dataclass(frozen=True)
class S3Server:
    """A server with one bucket, which tests reach with rclone, and so not with our own client."""

    port: int
    folder: Path
    region: str = ""

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def environment(self):
        """The variables with which a program finds this server, and no other."""
        ours = {"AWS_ENDPOINT_URL": self.endpoint, "AWS_ENDPOINT_URL_S3": self.endpoint}
        return aws_environment(self.folder) | ours

    def settings(self, **more):
        return {"bucket": NAME, "endpoint": self.endpoint} | more

    def rclone(self, *arguments, data=None):
        """Run rclone, to which the bucket is `bucket:`, and return what it prints."""
        config = self.folder / f"rclone-{self.port}.conf"
        config.write_text(
            f"[server]\ntype = s3\nprovider = Minio\nendpoint = {self.endpoint}\n"
            f"access_key_id = {ACCESS_KEY}\nsecret_access_key = {SECRET_KEY}\n"
            f"region = {self.region}\n"
            f"[bucket]\ntype = alias\nremote = server:{NAME}\n"
        )
        command = [peers.program("rclone"), "--config", config, *arguments]
        # rclone refuses to start if AWS_CA_BUNDLE is set.
        variables = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}
        return subprocess.check_output(command, input=data, env=variables | self.environment)

    def put(self, key, data):
        self.rclone(
            "rcat", "--s3-no-check-bucket", f"--size={len(data)}", f"bucket:{key}", data=data
        )

    def total(self, name, label=""):
        """A counter of MinIO's, such as `traffic_sent_bytes`, summed over lines with a label."""
        lines = requests.get(f"{self.endpoint}/minio/metrics/v3/api/requests").text.splitlines()
        wanted = f"minio_api_requests_{name}{{"
        return sum(
            float(line.split()[-1]) for line in lines if line.startswith(wanted) and label in line
        )


@contextmanager
def minio(parent=None, region=""):
    """Run MinIO with an empty bucket, and its data in a temporary folder below `parent`."""
    [port] = peers.free_ports(1)
    variables = [
        f"MINIO_ROOT_USER={ACCESS_KEY}",
        f"MINIO_ROOT_PASSWORD={SECRET_KEY}",
        f"MINIO_SITE_REGION={region}",
        "MINIO_UPDATE=off",
        "MINIO_BROWSER=off",
        "MINIO_PROMETHEUS_AUTH_TYPE=public",
        "AWS_EC2_METADATA_DISABLED=true",
    ]
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        command = ["env", *variables, peers.program("minio"), "server", f"{folder}/data"]
        command += ["--address", f"127.0.0.1:{port}", "--certs-dir", f"{folder}/certs"]
        with peers.running(command, folder, port):
            server = S3Server(port, Path(folder), region)
            deadline = time.monotonic() + peers.START_SECONDS
            while not requests.get(f"{server.endpoint}/minio/health/cluster").ok:
                assert time.monotonic() < deadline, "MinIO did not become ready"
                time.sleep(0.05)
            server.rclone("mkdir", "bucket:")
            yield server


@contextmanager
def rclone_server():
    """Run `rclone serve s3` with an empty bucket."""
    [port] = peers.free_ports(1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data", NAME).mkdir(parents=True)
        command = [peers.program("rclone"), "serve", "s3", f"{folder}/data", "--config", ""]
        command += ["--addr", f"127.0.0.1:{port}", "--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"]
        with peers.running(command, folder, port):
            yield S3Server(port, Path(folder))
