"""The fuzz target for what a browser brings: cookies, a link, a sign-in, or a launch."""

import re
from base64 import urlsafe_b64encode
from contextlib import asynccontextmanager
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from types import SimpleNamespace
from unittest.mock import patch
from urllib.parse import parse_qsl, urljoin

from aiohttp import web
from aiohttp._cookie_helpers import parse_cookie_header
from multidict import CIMultiDict, MultiDict

from gateway.access.errors import LinkAltered
from gateway.access.links import LinkSigner
from gateway.access.principal import Principal, Via
from gateway.access.sealing import Sealer, Tokens
from gateway.archive.contract import Matches
from gateway.config.auth import Links
from gateway.web.signin import login
from gateway.web.signin.cookies import Cookies
from gateway.web.ui.viewer import launch
from tests.fuzz.harness import one_of, run, text_of
from tests.support.instances import dataset

ROOT = "https://gateway/pacs"
TOKENS = Tokens("access", "refresh", 1)
SEALER = Sealer(b"secret")
STATE = "0state"


def _cookies(header):
    # A whole request would take longer to make than the target takes to run.
    cookies = {name: morsel.value for name, morsel in parse_cookie_header(header)}
    return Cookies(SimpleNamespace(headers=CIMultiDict(), cookies=cookies), ROOT)


def _header_after(header, cookies):
    """Return the Cookie header that a browser sends once it has made the changes."""
    jar = dict(pair.strip().partition("=")[::2] for pair in header.split(";"))
    for name, change in cookies.apply(web.Response()).cookies.items():
        jar[name] = change.coded_value
        if change.get("max-age") == "0":
            del jar[name]
    return "; ".join(map("=".join, jar.items()))


def cookie_header(data):
    """Whatever cookies a browser has, it then sends exactly what the gateway has set."""
    header = text_of(data)
    assert _cookies(header).get("user").isascii()
    for value in ("", "short", "long" * 1000):
        (cookies := _cookies(header)).set("user", value)
        assert _cookies(_header_after(header, cookies)).get("user") == value


def _cookie_headers():
    (cookies := _cookies("")).set("user", "a")
    first = f"{next(iter(cookies.changes))}=a"
    return [f"other=1; {first}; {first.replace('.0=', '.1=')};{first.replace('.0', '.2')}".encode()]


def sealed_cookie(data):
    assert SEALER.open(text_of(data)) in (None, TOKENS)


@cache
def _link():
    """Return a signer, a link and its token, which are the same in every run."""
    with NamedTemporaryFile(buffering=0) as key:
        key.write(b"k" * 32)
        signer = LinkSigner(Links(key_file=Path(key.name)))
    with patch("time.time", lambda: 4e9), patch("secrets.token_hex", lambda size: "ab" * size):
        return signer, *signer.make(["1.2.3"], None, "Ann")


def link_token(data):
    signer, link, token = _link()
    try:
        verified = signer.verify(text_of(data))
    except LinkAltered:
        verified = None
    assert verified == (link if text_of(data) == token else None)
    assert signer.names(text_of(data), "1.2.3") == bool(verified)


def sign_in_attempt(data):
    """The input is the cookie's content or, unless that starts as JSON does, the cookie itself."""
    cookie = urlsafe_b64encode(data).rstrip(b"=") if data.startswith(b"[") else data
    assert login._attempt(text_of(cookie), STATE).state == STATE


def _attempts():
    attempt = f'["{STATE}","verifier","ohif/viewer?a=\\u00e9",false]'.encode()
    return [attempt, urlsafe_b64encode(attempt)]


def return_address(data):
    address = login._below_the_root(text_of(data))

    assert re.fullmatch(r"[!-~]*", address)
    assert login._below_the_root(address) == address  # It is checked again when the user is back.
    # A browser takes a backslash for a slash, and %2e for a dot (WHATWG URL, "path state").
    as_read = re.sub("%2[Ee]", ".", address.replace("\\", "/"))
    assert urljoin(f"{ROOT}/", as_read).startswith(f"{ROOT}/")


class _LaxArchive:
    """An archive that ignores every key, and so offers other patients' studies too."""

    studies = tuple(
        dataset(
            StudyInstanceUID=f"1.{number}",
            AccessionNumber=f"A{number % 4}",
            PatientID=patient,
            IssuerOfPatientID=issuer,
            PatientBirthDate="19500101",
            StudyDate=f"2024010{number}",
            ModalitiesInStudy="CT",
        ).to_json_dict()
        for number, (patient, issuer) in enumerate(
            [("P1", "H"), ("P1", "H"), ("P1", "K"), ("P11", ""), ("p1", "H")], 1
        )
    )

    @asynccontextmanager
    async def search(self, _):
        async def records():
            for study in self.studies:
                yield study

        yield Matches(records())


def launch_parameters(data):
    """A launch shows only what it names, and without asking, only one patient."""
    query = MultiDict(parse_qsl(text_of(data), keep_blank_values=True))
    ctx = SimpleNamespace(
        request=SimpleNamespace(query=query),
        principal=Principal.of("ann", Via.ANONYMOUS),
        archive=_LaxArchive(),
    )
    studies, doubts = run(launch._select(ctx))

    def listed(name):
        return [text.strip() for text in query.get(name, "").split(",")]

    assert studies
    assert doubts or len({study.patient for study in studies}) == 1
    for study in studies:
        if query["requestType"].strip().upper() == "PATIENT":
            assert study.patient.id == query["patientID"].strip().partition("^")[0]
        else:
            assert study.uid in listed("studyUID") or study.accession in listed("accessionNumber")


def _launches():
    return [
        b"requestType=STUDY&studyUID=1.1,1.2",
        b"requestType=STUDY&accessionNumber=A1,A2",
        b"requestType=PATIENT&patientID=P1^^^H%261.9&mostRecentResults=1&modalitiesInStudy=CT,MR",
        b"requestType=patient&patientID=P11&patientBirthDate=1950-01-01"
        b"&lowerDateTime=2024-01-01T08:00:00.5Z&upperDateTime=20250101",
    ]


TARGET = one_of(
    "credentials",
    {
        cookie_header: _cookie_headers,
        sealed_cookie: lambda: [SEALER.seal(TOKENS).encode()],
        link_token: lambda: [_link()[2].encode()],
        sign_in_attempt: _attempts,
        return_address: lambda: [b"ohif/viewer?StudyInstanceUIDs=1.2#a", b"a/.%2f%2e/b:c\\d"],
        launch_parameters: _launches,
    },
)
