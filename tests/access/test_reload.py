"""Tokens, keys and certificates that change while the gateway runs."""

import signal
import ssl
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import aiohttp
import pytest

from tests.support.certificates import PlainCa
from tests.support.gateway import eventually, gateway_process
from tests.support.instances import STUDY, image
from tests.support.raw_clients import bearer

pytestmark = pytest.mark.usefixtures("quick_reloads")


def events(log, name):
    return log.getvalue().count(f'"{name}"'.encode())


async def status(gateway, token, **options):
    return (await gateway.get("/studies", headers=bearer(token), **options)).status


async def test_a_secret_that_kubernetes_replaces_is_noticed(
    serve_folder, browser_for, tmp_path, log
):
    for version in "old", "new":
        (tmp_path / f"..{version}").mkdir()
        (tmp_path / f"..{version}" / "token").write_text(version)
    (tmp_path / "..data").symlink_to("..old")
    (tmp_path / "token").symlink_to("..data/token")
    auth = {"tokens": [{"token_file": tmp_path / "token"}]}
    gateway = await serve_folder(image(b"1234"), auth=auth)
    browser = await browser_for(gateway)
    await browser.sign_in(token="old")
    assert await browser.studies() == {STUDY}

    (tmp_path / "..next").symlink_to("..new")
    (tmp_path / "..next").replace(tmp_path / "..data")
    await eventually(lambda: events(log, "reloaded"))

    assert (await status(gateway, "old"), await status(gateway, "new")) == (401, 200)
    assert await browser.studies() == "signed-out"


@pytest.mark.parametrize("content", [None, b"", b"hidden words", b"hidden\xff"])
async def test_a_bad_token_file_is_logged_and_changes_nothing_until_it_is_fixed(
    serve_folder, tmp_path, log, content
):
    (file := tmp_path / "token").write_text("old")
    gateway = await serve_folder(image(b"1234"), auth={"tokens": [{"token_file": file}]})

    file.unlink() if content is None else file.write_bytes(content)
    await eventually(lambda: events(log, "reload_failed"))
    assert await status(gateway, "old") == 200

    file.write_text("new\n")
    await eventually(lambda: events(log, "reloaded"))
    assert (await status(gateway, "old"), await status(gateway, "new")) == (401, 200)
    assert b"hidden" not in log.getvalue()


async def test_a_certificate_is_replaced_once_its_key_has_followed(serve_folder, tmp_path, log):
    old_ca, new_ca = PlainCa(tmp_path, "old-ca"), PlainCa(tmp_path, "new-ca")
    used, new = old_ca.issue("server"), new_ca.issue("new")
    tls = {"certificate": used.certificate, "key": used.key}
    gateway = await serve_folder(image(b"1234"), server={"tls": tls})

    async def is_signed_by(ca):
        trust = ssl.create_default_context(cafile=ca.certificate)
        trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            return (await gateway.get("/studies", ssl=trust)).status == 200
        except aiohttp.ClientConnectorCertificateError:
            return False

    new.certificate.replace(used.certificate)
    await eventually(lambda: events(log, "reload_failed"))
    assert await is_signed_by(old_ca)

    new.key.replace(used.key)
    await eventually(lambda: events(log, "reloaded"))
    assert await is_signed_by(new_ca)
    assert not await is_signed_by(old_ca)


@pytest.mark.slow
async def test_sighup_takes_new_auth_and_keeps_the_old_if_that_is_bad(tmp_path):
    (tmp_path / "images").mkdir()
    file, archive = tmp_path / "gateway.yaml", "archive: {folder: images}\n"
    file.write_text(archive + "auth: {tokens: [first]}")

    def admitted():
        found = set()
        for token in "first", "second", "hidden":
            try:
                urlopen(Request(f"{process.url}/studies", headers=bearer(token))).close()
                found.add(token)
            except HTTPError as refusal:
                refusal.close()
        return found

    async def reload(text, event):
        before = process.output.read_text().count(event)
        file.write_text(archive + text)
        process.popen.send_signal(signal.SIGHUP)
        await eventually(lambda: process.output.read_text().count(event) > before)

    with gateway_process(tmp_path, "serve", "--config", file, "--port", 0) as process:
        assert admitted() == {"first"}
        await reload("auth: {tokens: [second]}", "reloaded")
        assert admitted() == {"second"}
        for bad in (
            "auth: {tokens: [hidden}",
            "auth: {tokens: [*hidden]}",
            "auth: {tokens: [!hidden ]}",
            "auth: {tokens: ['hidden words']}",
            "auth: {tokens: [hidden, {token_file: absent}]}",
            "auth: hidden",
            "auth: anonymous",
            "",
        ):
            await reload(bad, "reload_failed")
            assert admitted() == {"second"}, bad
            assert "hidden" not in process.output.read_text(), bad
        assert "restart_needed" not in process.output.read_text()
        await reload("auth: {tokens: [first]}\nlog: {level: debug}", "restart_needed")
        assert admitted() == {"first"}

    assert process.popen.returncode == 0
