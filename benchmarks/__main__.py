import argparse
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

from benchmarks import release, report, rows, servers
from benchmarks.workload import Workload


class Run(ExitStack):
    """The servers that rows share. Each starts when it is first needed."""

    def __init__(self, workload, release):
        super().__init__()
        self.workload, self.release = workload, release
        workload.folder.mkdir(parents=True, exist_ok=True)
        self._state, self._storage = (self.enter_context(self.scratch()) for _ in range(2))
        self._gateway, self._orthanc = (self.enter_context(ExitStack()) for _ in range(2))

    def scratch(self):
        return tempfile.TemporaryDirectory(dir=self.workload.folder)

    @cached_property
    def nginx(self):
        return self.enter_context(servers.nginx(self.workload.folder))

    @cached_property
    def gateway(self):
        return self._gateway.enter_context(servers.gateway(self.workload.standard(), self._state))

    @cached_property
    def orthanc(self):
        """It holds the CT."""
        peer = self._orthanc.enter_context(servers.orthanc(self._storage))
        if peer.rest("/studies").strip() == b"[]":
            servers.import_files(peer, (self.workload.standard() / "ct").iterdir())
        return peer

    def restart_gateway(self):
        self._gateway.close()
        vars(self).pop("gateway", None)

    def restart_orthanc(self):
        self._orthanc.close()
        vars(self).pop("orthanc", None)


def main():
    measurements = {measure.__name__: measure for measure in (*rows.ALL, *release.ALL)}
    parser = argparse.ArgumentParser("benchmarks", description="Exits 1 if a target is missed.")
    parser.add_argument("--only", nargs="+", choices=measurements)
    parser.add_argument("--release", metavar="COMMIT", help="also measures beside that commit")
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--data", type=Path, default=Path("build/bench"), help="keeps the archives")
    parser.add_argument("--chart", type=Path, metavar="SVG")
    arguments = parser.parse_args()
    usual = [name for name, m in measurements.items() if arguments.release or m in rows.ALL]
    if not set(chosen := arguments.only or usual) <= set(usual):
        parser.error("The measurements beside a release need --release.")
    results = []
    print(report.HEADER, flush=True)
    with Run(Workload(arguments.data.resolve(), arguments.scale), arguments.release) as run:
        for name in chosen:
            for row in measurements[name](run):
                results.append(row)
                print(row, flush=True)
    if arguments.chart:
        arguments.chart.write_text(report.chart(results))
    return not all(row.met for row in results)


sys.exit(main())
