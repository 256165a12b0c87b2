"""The settings that `doctor` says to save mean all that the given ones did."""

from io import StringIO

import pytest
from rich.console import Console

from gateway.cli.doctor import doctor
from gateway.cli.settings import gather, load
from gateway.errors import SetupError
from tests.support.deidentified import KEY

TOKEN = "t" * 32
FILE = f"""
server: {{host: 0.0.0.0, port: 8443, memory: 1GiB, trusted_proxies: [10.0.0.0/8]}}
archives:
  "01": {{folder: images, writable: true}}
  old: {{folder: old, required: false}}
state_dir: state
deidentify: {{key: {KEY}, cohort: cohort.csv, retain: [modified_dates], keep: [00081030]}}
auth:
  tokens: [{{token_file: secrets/token, name: "007", studies: [1.20]}}, {TOKEN}]
  links: {{key_file: secrets/links}}
audit: {{file: audit.jsonl}}
bulkdata: {{never: []}}
"""


@pytest.fixture
def saved(tmp_path):
    """Runs the doctor on a file, and returns the file and the output, saved in another folder."""
    for name in "images", "old", "elsewhere":
        (tmp_path / name).mkdir()

    async def run(text, **given):
        (file := tmp_path / "gateway.yaml").write_text(text)
        output = StringIO()
        assert await doctor(gather(file, **given), Console(file=output))
        (printed := tmp_path / "elsewhere" / "saved.yaml").write_text(output.getvalue())
        return file, printed

    return run


async def test_every_section_is_kept(saved):
    given = {"environment": {"GATEWAY_LOG__LEVEL": "debug"}, "port": 9000}

    file, printed = await saved(FILE, **given)

    assert load(printed, environment={}) == load(file, **given)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("GATEWAY_AUTH__TOKENS", f"[{KEY}]"), ("GATEWAY_DEIDENTIFY__KEY", KEY)],
)
async def test_a_secret_stays_in_its_variable_and_the_file_is_refused_without_it(
    saved, variable, value
):
    environment = {variable: value}

    file, printed = await saved(
        "archive: {folder: images}\nstate_dir: state", environment=environment
    )

    assert (KEY in printed.read_text(), variable in printed.read_text()) == (False, True)
    assert load(printed, environment=environment) == load(file, environment=environment)
    with pytest.raises(SetupError):
        load(printed, environment={})
