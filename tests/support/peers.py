"""Real archives to test against: Orthanc and DCMTK's dcmqrscp, as Debian packages them.

Neither can be told to take DICOM on loopback alone, so give them only generated data.
"""

import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

DICOMWEB_PLUGIN = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so")
START_SECONDS = 30


@dataclass(frozen=True)
class Archive:
    ae_title: str
    port: int

    @property
    def url(self):
        return f"dicom://{self.ae_title}@127.0.0.1:{self.port}"


@dataclass(frozen=True)
class Orthanc(Archive):
    http: str

    @property
    def dicomweb(self):
        return f"{self.http}/dicom-web"

    def rest(self, path, body=None):
        """GET a path of the REST API, or POST a body to it, and return the answer's bytes."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        headers = {"Content-Type": "application/octet-stream"}
        with opener.open(urllib.request.Request(self.http + path, body, headers), timeout=60) as r:
            return r.read()

    def add(self, part10):
        """Store an instance, given as Part 10 bytes or a path, and return Orthanc's ID for it."""
        return json.loads(self.rest("/instances", _bytes(part10)))["ID"]


@dataclass(frozen=True)
class Identity:
    """A self-signed certificate for 127.0.0.1 and localhost, and its key."""

    certificate: Path
    key: Path

    @classmethod
    def create(cls, folder, name):
        identity = cls(folder / f"{name}.crt", folder / f"{name}.key")
        options = "req -x509 -newkey rsa:2048 -nodes -days 2 -addext"
        command = [program("openssl"), *options.split()]
        command += ["subjectAltName=IP:127.0.0.1,DNS:localhost", "-subj", f"/CN={name}"]
        command += ["-keyout", identity.key, "-out", identity.certificate]
        subprocess.run(command, check=True, capture_output=True)
        return identity

    def context(self, trusted, *, server=False):
        """A context that shows this certificate, and demands that of `trusted`."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(self.certificate, self.key)
        context.load_verify_locations(trusted.certificate)
        return context


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [sock.getsockname()[1] for sock in held]


def program(name):
    # pynetdicom installs scripts under the names of DCMTK's programs.
    folders = [f for f in os.get_exec_path() if Path(f) != Path(sys.executable).parent]
    search = os.pathsep.join([*folders, "/usr/sbin"])
    return shutil.which(name, path=search) or _missing(name)


@contextmanager
def orthanc(*, modalities=None, dicomweb=False, tls=None, settings=None):
    """Run an empty Orthanc.

    `modalities` gives the loopback port of each move destination. `tls` is a pair: Orthanc's
    `Identity`, and the one that it demands of peers. `settings` add to its configuration.
    """
    executable = program("Orthanc")
    if dicomweb and not DICOMWEB_PLUGIN.exists():
        _missing("Orthanc's DICOMweb plug-in")
    port, http_port = free_ports(2)
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "StorageDirectory": folder,
            "IndexDirectory": folder,
            "SyncStorageArea": False,
            "OverwriteInstances": True,
            "UnknownSopClassAccepted": True,
            "HttpPort": http_port,
            "RemoteAccessAllowed": False,
            "DicomAet": "ORTHANC",
            "DicomPort": port,
            "DicomAlwaysAllowFind": True,
            "DicomAlwaysAllowGet": True,
            "DicomAlwaysAllowMove": True,
            "DicomModalities": {
                title: {"AET": title, "Host": "127.0.0.1", "Port": at, "UseDicomTls": bool(tls)}
                for title, at in (modalities or {}).items()
            },
            "Plugins": [str(DICOMWEB_PLUGIN)] if dicomweb else [],
        }
        if tls:
            own, trusted = tls
            config |= {
                "DicomTlsEnabled": True,
                "DicomTlsCertificate": str(own.certificate),
                "DicomTlsPrivateKey": str(own.key),
                "DicomTlsTrustedCertificates": str(trusted.certificate),
                "DicomTlsRemoteCertificateRequired": True,
            }
        path = Path(folder, "orthanc.json")
        path.write_text(json.dumps(config | (settings or {})))
        # Orthanc opens its HTTP port after its DICOM port.
        with running([executable, path], folder, http_port):
            yield Orthanc("ORTHANC", port, f"http://127.0.0.1:{http_port}")


@contextmanager
def dcmqrscp(instances=(), *, modalities=None, options=()):
    """Run dcmqrscp over instances, given as Part 10 bytes or paths."""
    executable, indexer = program("dcmqrscp"), program("dcmqridx")
    (port,) = free_ports(1)
    hosts = "".join(
        f"host{number} = ({title}, 127.0.0.1, {at})\n"
        for number, (title, at) in enumerate((modalities or {}).items())
    )
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for number, instance in enumerate(instances):
            files.append(Path(folder, f"{number}.dcm"))
            files[-1].write_bytes(_bytes(instance))
        if files:
            subprocess.run([indexer, folder, *files], check=True, capture_output=True)
        path = Path(folder, "dcmqrscp.cfg")
        path.write_text(
            f"NetworkTCPPort = {port}\nMaxPDUSize = 16384\nMaxAssociations = 16\n"
            f"HostTable BEGIN\n{hosts}HostTable END\n"
            "VendorTable BEGIN\nVendorTable END\n"
            f"AETable BEGIN\nDCMQRSCP {folder} RW (500, 1024mb) ANY\nAETable END\n"
        )
        with running([executable, *options, "--config", path], folder, port):
            yield Archive("DCMQRSCP", port)


@contextmanager
def running(command, folder, port):
    log = Path(folder, "log")
    with log.open("wb") as output:
        # A group of its own, because dcmqrscp forks for each association.
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _is_listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"{command[0]} did not start:\n{log.read_text(errors='replace')}")
            time.sleep(0.02)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _bytes(part10):
    return part10 if isinstance(part10, bytes) else Path(part10).read_bytes()


def _missing(what):
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")
