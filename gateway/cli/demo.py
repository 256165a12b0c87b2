"""The `demo` command: pydicom's examples, in a folder that is gone afterwards."""

import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click
from pydicom import dcmread, examples

from gateway.cli import runtime
from gateway.cli.serving import serve
from gateway.cli.settings import load

_EXAMPLES = "ct mr rgb_color ybr_color palette_color jpeg2k overlay rt_dose rt_plan waveform"


def run_demo(*, through_pacs: bool, port: int | None) -> None:
    """Serve the examples, from a folder or an embedded PACS, until a signal stops it."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dicomweb-gateway-")))
        folder = home / "examples"
        folder.mkdir()
        for name in _EXAMPLES.split():
            shutil.copyfile(examples.get_path(name), folder / f"{name}.dcm")
        archive = str(folder)
        if through_pacs:
            from gateway.cli.demo_pacs import embedded_pacs

            ae_title, pacs_port = stack.enter_context(embedded_pacs(folder))
            archive = f"dicom://{ae_title}@127.0.0.1:{pacs_port}"
            click.echo(f"The PACS is at {archive}")
        quiet = {"GATEWAY_LOG__LEVEL": "warning"}
        environment = quiet | dict(os.environ) | {"GATEWAY_STATE_DIR": str(home / "state")}
        settings = load(archive=archive, port=port, environment=environment)
        runtime.run(serve(lambda: settings, _print_urls))


def _print_urls(service: str) -> None:
    ct = dcmread(examples.get_path("ct"), stop_before_pixels=True)
    study = f"{service}/studies/{ct.StudyInstanceUID}"
    instance = f"{study}/series/{ct.SeriesInstanceUID}/instances/{ct.SOPInstanceUID}"
    urls = {
        "All studies": f"{service}/studies",
        "Metadata, with BulkDataURIs": f"{study}/metadata",
        "A picture": f"{instance}/rendered",
        "A frame": f"{instance}/frames/1",
        "A study as a ZIP": f"{study}?accept=application/zip",
    }
    for title, url in urls.items():
        click.echo(f"\n{title}:\n  {url}")
    click.echo("\nCtrl-C stops the demo.")
