"""Links: who may make one, what it reads, and how it ends."""

import json
import time
from datetime import datetime

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from gateway.access.errors import LinkAltered, LinkRevoked
from gateway.access.links import MAX_STUDIES, LinkSigner
from gateway.cli import main
from gateway.config.auth import Links
from gateway.errors import SetupError
from tests.cli.test_audit_command import UNSERVED, audit, sections
from tests.support.cookie_browser import KEY, share
from tests.support.gateway import eventually
from tests.support.instances import PLANTED_NAME, STUDY, image, path_of, to_bytes
from tests.support.raw_clients import audit_lines, bearer

OTHER = "1.2.4"
SHARED = image(b"1234", PatientID="P1")
UNSHARED = image(b"5678", PatientID="P1", StudyInstanceUID=OTHER, SeriesInstanceUID="1.2.4.1")
DAY = 86400
TOKENS = [
    {"token": "sharer", "name": "ehr", "share": True, "store": True},
    {"token": "confined", "name": "partner", "share": True, "studies": [OTHER]},
    {"token": "blind", "share": True, "read": False},
    "reader",
]


@pytest.fixture
def auth(key_file):
    return {"tokens": TOKENS, "links": {"key_file": key_file, "contact": "the <imaging> desk"}}


@pytest.fixture
def trail(tmp_path):
    return tmp_path / "audit"


@pytest.fixture
async def gateway(serve_folder, auth, trail, quick_reloads):
    return await serve_folder(SHARED, UNSHARED, auth=auth, writable=True, audit={"file": trail})


async def test_a_link_reads_its_study_and_nothing_else_of_the_patient(serve, auth):
    gateway = await serve(SHARED, UNSHARED, auth=auth, writable=True)

    made = await share(gateway)

    link, holder = made.json, bearer(made.json["token"])
    assert (made.status, made.headers["Cache-Control"]) == (201, "no-store")
    assert link["url"] == f"{gateway.root}/link#{link['token']}"
    lifetime = datetime.fromisoformat(link["expires"]).timestamp() - time.time()
    assert lifetime == pytest.approx(7 * DAY, abs=60)
    frame = await gateway.get(f"{path_of(SHARED)}/frames/1", headers=holder)
    assert frame.bodies == [b"1234"]
    [found] = (await gateway.get("/studies?PatientID=P1", headers=holder)).json
    assert found["0020000D"]["Value"] == [STUDY]
    assert (await gateway.get(path_of(UNSHARED), headers=holder)).json["reason"] == "other-study"
    assert (await gateway.store(to_bytes(SHARED), headers=holder)).status == 403
    assert (await share(gateway, link["token"])).status == 403


@pytest.mark.parametrize(
    ("maker", "studies", "status"),
    [
        ("confined", [OTHER], 201),
        ("confined", [OTHER, STUDY], 403),
        ("blind", [STUDY], 403),
        ("reader", [STUDY], 403),
        ("unknown", [STUDY], 401),
    ],
)
async def test_a_link_never_reads_more_than_its_maker(gateway, maker, studies, status):
    reply = await share(gateway, maker, studies=studies)

    assert reply.status == status
    assert (b"link1." in reply.body) == (status == 201)


async def test_an_oidc_token_shares_only_with_its_scope(serve_folder, auth, issuer):
    gateway = await serve_folder(SHARED, auth=auth | {"oidc": issuer.settings()})

    assert (await share(gateway, issuer.token(scope="dicomweb.share"))).status == 201
    assert "share_scope" in (await share(gateway, issuer.token(scope="dicomweb.store"))).detail
    assert (await share(gateway, issuer.token(scope="dicomweb.share", studies=[]))).status == 403


async def test_a_bad_request_for_a_link_says_what_to_change(gateway):
    mistakes = [
        ({"studies": []}, "from 1 to 100"),
        ({"studies": [f"1.{n}" for n in range(MAX_STUDIES + 1)]}, "from 1 to 100"),
        ({"studies": STUDY}, "studies"),
        *(({"studies": [uid]}, "whole Study") for uid in ("", "*", "1.2,1.3", "1.2\\1.3", "1/2")),
        *(({"expires_in": t}, "such as 30m") for t in ("soon", "", 0, -1, "-1d", "nan")),
        ({"expires_in": "31d"}, "max_lifetime"),
        ({"expires_in": True}, "expires_in"),
        ({"name": "two\nlines"}, "one line"),
        ({"name": "x" * 101}, "one line"),
        ({"store": True}, "unknown field"),
    ]
    for body, advice in mistakes:
        reply = await share(gateway, **body)
        assert reply.status == 400, body
        assert advice in reply.detail, body
    assert (await share(gateway, expires_in=1e308)).status == 400
    for data, kind, status in [
        (b"{", "application/json", 400),
        (b'{"studies": ["\xff"]}', "application/json", 400),
        (b" " * 70_000, "application/json", 413),
        (b"{}", "text/plain", 415),
    ]:
        headers = bearer("sharer") | {"Content-Type": kind}
        url = f"{gateway.root}/links"
        assert (await gateway.get(url, method="POST", data=data, headers=headers)).status == status


async def test_the_longest_link_fits_in_a_browser(gateway, browser_for):
    studies = [f"2.25.{7**n % 10**59}" for n in range(100, 99 + MAX_STUDIES)] + [STUDY]
    link, browser = (await share(gateway, studies=studies)).json, await browser_for(gateway)

    opened = await browser.sign_in(link=link["token"])

    assert all(len(cookie) <= 4096 for cookie in opened.headers.getall("Set-Cookie"))
    assert await browser.studies() == {STUDY}


async def test_a_link_works_on_every_replica_that_has_the_key(
    gateway, serve_folder, key_file, tmp_path
):
    (copy := tmp_path / "copy.key").write_bytes(f"{KEY}\r\n".encode())
    (another := tmp_path / "another.key").write_text("x" * 32)
    holder = bearer((await share(gateway)).json["token"])

    for file, status in (copy, 200), (another, 401):
        replica = await serve_folder(SHARED, auth={"links": {"key_file": file}})
        assert (await replica.get("/studies", headers=holder)).status == status


@pytest.mark.parametrize("end", ["expired", "revoked", "shortened", "new key"])
async def test_a_dead_link_says_what_happened_and_whom_to_ask(
    gateway, browser_for, link_clock, key_file, trail, end
):
    link, browser = (await share(gateway, expires_in="2h")).json, await browser_for(gateway)
    await browser.sign_in(link=link["token"])
    assert await browser.studies() == {STUDY}

    link_clock.ahead = 7202 if end == "expired" else 3602
    if end == "new key":
        key_file.write_text("n" * 32)
    changes = {"revoked": {"revoked": (link["id"],)}, "shortened": {"max_lifetime": 3600}}
    auth = gateway.settings.auth
    auth = auth.model_copy(update={"links": auth.links.model_copy(update=changes.get(end))})
    await gateway.running.reload(gateway.settings.model_copy(update={"auth": auth}))

    reason = {"revoked": "link-revoked", "new key": "link-altered"}.get(end, "link-expired")
    refusals = [
        await gateway.get(path_of(SHARED), headers=bearer(link["token"])),
        await browser.ask(f"/dicomweb{path_of(SHARED)}"),
        await browser.sign_in(link=link["token"]),
    ]
    for reply in refusals:
        assert (reply.status, reply.json["reason"]) == (401, reason)
        assert "Ask the <imaging> desk" in reply.detail
    page = await browser.ask(f"/dicomweb/studies/{STUDY}", headers={"Accept": "text/html"})
    assert page.status == 401
    assert b"Ask the &lt;imaging&gt; desk" in page.body
    assert not any(secret.encode() in page.body for secret in (PLANTED_NAME, link["token"]))
    refused = [line for line in await audit_lines(trail, 7) if line["status"] == 401]
    named = (None, []) if end == "new key" else (link["id"], [STUDY])
    assert [(line["who"], line["link"], line["studies"]) for line in refused] == [
        (None, *named)
    ] * 4
    assert link["token"].rpartition(".")[2] not in trail.read_text()


async def test_every_filter_of_audit_finds_a_dead_link_as_refused(gateway, link_clock, trail):
    link = (await share(gateway, expires_in="1h")).json
    link_clock.ahead = 3602

    await gateway.get(path_of(SHARED), headers=bearer(link["token"]))

    await audit_lines(trail, 2)
    for option in (
        f"--who={link['id']}",
        f"--who=link:{link['id']}",
        "--patient=P1",
        f"--study={STUDY}",
    ):
        report = sections(audit(trail, option))
        report.pop("Made a link", None)
        assert report == {UNSERVED: [f"1 - P1 {STUDY} link {link['id']} from ehr"]}


@pytest.mark.parametrize("form", ["{}", "link:{}", "link {}", '"link:{} (Case #2, again)"'])
def test_a_link_is_revoked_as_audit_prints_it(signer, key_file, tmp_path, form):
    link, token = signer.make([STUDY], 60, "")
    (file := tmp_path / "revoked").write_text(form.format(link.id))

    for setting in {"revoked": [form.format(link.id)]}, {"revoked_file": file}:
        with pytest.raises(LinkRevoked):
            LinkSigner(Links(key_file=key_file, **setting)).verify(token)


@pytest.mark.parametrize("form", ["link:", "link:{0}0", "{0} {0}", "link:{0} (a), link:{0} (b)"])
def test_text_that_names_no_single_link_is_refused(key_file, tmp_path, form):
    (file := tmp_path / "revoked").write_text(text := form.format("403c8d7a29928d4f"))

    with pytest.raises(SetupError, match="line 1"):
        LinkSigner(Links(key_file=key_file, revoked_file=file))
    with pytest.raises(ValueError, match="IDs of links"):
        Links(key_file=key_file, revoked=[text])


async def test_a_line_in_the_file_of_revoked_links_ends_that_link(
    serve_folder, auth, tmp_path, quick_reloads, log
):
    (revoked := tmp_path / "revoked").write_text("")
    auth["links"]["revoked_file"] = revoked
    gateway = await serve_folder(SHARED, auth=auth)
    dead, alive = [(await share(gateway)).json for _ in range(2)]

    revoked.write_bytes(f"\ufeff# Sent in error\r\n\r\n {dead['id']} # today\r\n".encode())
    await eventually(lambda: b"reloaded" in log.getvalue())
    revoked.write_text(dead["id"][1:])
    await eventually(lambda: b"line 1" in log.getvalue())

    assert (await gateway.get("/studies", headers=bearer(dead["token"]))).status == 401
    assert (await gateway.get("/studies", headers=bearer(alive["token"]))).status == 200


@pytest.fixture(scope="module")
def signer(tmp_path_factory):
    (path := tmp_path_factory.mktemp("key") / "link.key").write_text(KEY)
    return LinkSigner(Links(key_file=path))


@given(st.integers(0, 200), st.integers(0, 3), st.text(max_size=3))
def test_no_change_to_a_link_passes(signer, start, length, text):
    _, token = signer.make([STUDY], 60, "")
    altered = token[:start] + text + token[start + length :]

    if altered == token:
        assert signer.verify(altered).studies == (STUDY,)
    else:
        with pytest.raises(LinkAltered):
            signer.verify(altered)


@pytest.mark.parametrize("content", ["", "short", "short" + "\n" * 40])
def test_a_short_key_is_refused(key_file, content):
    key_file.write_text(content)

    with pytest.raises(SetupError, match="at least 32"):
        LinkSigner(Links(key_file=key_file))


def test_an_endless_key_is_refused():
    with pytest.raises(SetupError, match="the right file"):
        LinkSigner(Links(key_file="/dev/zero"))


async def test_links_add_to_a_session_and_keep_its_name(gateway, browser_for, trail, link_clock):
    link, browser = (await share(gateway, expires_in=60)).json, await browser_for(gateway)
    await browser.sign_in(token="confined")

    opened = await browser.sign_in(link=link["token"])

    assert opened.json["name"] == "partner"
    assert STUDY in opened.json["open"]
    assert await browser.studies() == {STUDY, OTHER}
    assert (await browser.ask(f"/dicomweb{path_of(SHARED)}")).status == 200
    read = (await audit_lines(trail, 5))[-1]
    assert (read["who"], read["link"], read["patients"]) == ("partner", link["id"], ["P1"])
    link_clock.ahead = 62
    assert await browser.studies() == {OTHER}
    assert (await browser.ask(f"/dicomweb{path_of(SHARED)}")).status == 403


async def test_each_of_two_links_in_a_browser_ends_by_itself(gateway, browser_for, link_clock):
    browser = await browser_for(gateway)
    for study, lifetime in (STUDY, "1h"), (OTHER, "1m"):
        link = (await share(gateway, studies=[study], expires_in=lifetime)).json
        await browser.sign_in(link=link["token"])
    assert await browser.studies() == {STUDY, OTHER}

    link_clock.ahead = 62

    assert await browser.studies() == {STUDY}
    assert (await browser.ask(f"/dicomweb/studies/{OTHER}")).json["reason"] == "link-expired"


async def test_a_links_address_cannot_sign_a_person_in_as_someone_else(gateway, browser_for):
    browser = await browser_for(gateway)

    assert (await browser.sign_in(link="reader")).json["reason"] == "link-altered"
    assert await browser.studies() == "signed-out"


async def test_the_trail_has_a_links_maker_and_holder_and_never_its_secret(gateway, trail, log):
    link = (await share(gateway, name="Second opinion")).json
    token = link["token"]
    await gateway.get(path_of(SHARED), headers=bearer(token))
    await gateway.get(f"/studies?access_token={token}&x={token}")
    escaped = await gateway.get(link["url"].replace("#", "%23"), allow_redirects=False)
    assert escaped.headers["Location"] == link["url"]

    made, read, *_ = await audit_lines(trail, 4)
    assert (made["transaction"], made["who"], made["link"]) == ("CreateLink", "ehr", link["id"])
    assert (made["studies"], made["patients"]) == ([STUDY], ["P1"])
    assert (read["who"], read["link"]) == (f"link:{link['id']} (Second opinion)", link["id"])
    for part in token.split(".")[1:]:
        assert part.encode() not in trail.read_bytes() + log.getvalue()


async def test_a_link_is_made_while_the_archive_is_down(serve_pacs, auth, trail):
    gateway = await serve_pacs(SHARED, auth=auth, audit={"file": trail})
    gateway.pacs.stop()

    assert (await share(gateway)).status == 201
    assert (await audit_lines(trail, 1))[0]["studies"] == [STUDY]


async def test_a_gateway_without_a_key_says_how_to_get_links(serve_folder):
    for auth in None, {"tokens": TOKENS}:
        gateway = await serve_folder(SHARED, auth=auth)
        assert "auth.links.key_file" in (await share(gateway)).detail


@pytest.fixture
def command(tmp_path, key_file):
    def run(*arguments, **settings):
        usual = {"archive": {"folder": "images"}, "auth": {"links": {"key_file": key_file.name}}}
        (file := tmp_path / "gateway.yaml").write_text(json.dumps(usual | settings))
        return CliRunner().invoke(main, ["link", *arguments, "--config", str(file)])

    return run


async def test_the_command_prints_a_link_that_works_and_audits_it(
    gateway, command, tmp_path, link_clock
):
    result = command(STUDY, "--expires", "1h", audit={"file": "command.jsonl"})

    url, token = result.stdout.strip().split("#")
    [line] = await audit_lines(tmp_path / "command.jsonl", 1)
    assert url == "http://127.0.0.1:8080/link"
    assert (line["transaction"], line["studies"]) == ("CreateLink", [STUDY])
    assert line["who"].startswith("command:")
    assert f"Link {line['link']} works until" in result.stderr
    assert (await gateway.get(path_of(SHARED), headers=bearer(token))).status == 200
    link_clock.ahead = 3602
    assert (await gateway.get(path_of(SHARED), headers=bearer(token))).status == 401


@pytest.mark.parametrize(
    ("arguments", "server", "root"),
    [
        ([], {"public_url": "https://pacs.example/a/dicomweb"}, "https://pacs.example/a"),
        (["--url", "https://pacs.example/b/"], {}, "https://pacs.example/b"),
        ([], {"host": "0.0.0.0", "port": 81}, "http://localhost:81"),
        ([], {"host": "::1", "tls": {"certificate": "c", "key": "k"}}, "https://[::1]:8080"),
    ],
)
def test_the_command_takes_its_address_from_the_settings(command, arguments, server, root):
    assert command(STUDY, *arguments, server=server).stdout.startswith(f"{root}/link#link1.")


@pytest.mark.parametrize(
    ("arguments", "settings", "advice"),
    [
        ([STUDY], {"auth": "anonymous"}, "auth.links.key_file"),
        ([STUDY], {"auth": {"links": {"key_file": "absent"}}}, "Can't read"),
        ([STUDY], {"audit": {"file": "absent/audit"}}, "audit.file"),
        ([STUDY, "--expires", "1y"], {}, "such as 30m"),
        ([STUDY, "--expires", "31d"], {}, "max_lifetime"),
        ([STUDY, "--url", "pacs.example"], {}, "--url must"),
        (["1.2.*"], {}, "Study Instance UID"),
    ],
)
def test_the_command_prints_no_link_after_a_mistake(command, arguments, settings, advice):
    result = command(*arguments, **settings)

    assert (result.exit_code, result.stdout) == (1, "")
    assert advice in result.stderr


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["A123"], "Check A123"),
        ([STUDY, "--url", "https://pacs.example/dicomweb/"], "Check --url"),
    ],
)
def test_the_command_warns_of_a_link_that_is_unlikely_to_work(command, arguments, advice):
    assert advice in command(*arguments).stderr
    assert "Check" not in command(STUDY, "--url", "https://pacs.example/").stderr
