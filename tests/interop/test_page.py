"""The page at `/`, in Chromium."""

import asyncio
from io import BytesIO
from zipfile import ZipFile

import PIL.Image
import pytest
from aiohttp import web
from playwright.async_api import expect

from tests.support.browser import chromium
from tests.support.instances import STUDY, cine, dataset, image, item, read

TOKEN = "an-open-sesame"
AUTH = {"tokens": [TOKEN]}

expect.set_options(timeout=15_000)


@pytest.fixture
async def page():
    """A page whose scripts must not throw, or break its Content Security Policy."""
    async with chromium() as browser:
        context = await browser.new_context()
        page, faults = await context.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
        yield page
    assert not faults


def requests_of(page):
    made = []
    page.context.on("request", lambda request: made.append(request))
    return made


def grey_frames(*levels, **attributes):
    frames = [bytes([level]) * 4 for level in levels]
    return cine(frames, WindowCenter=128, WindowWidth=256, **attributes)


async def open_study(page, gateway):
    await page.goto(f"{gateway.root}/#study={STUDY}")


async def sign_in(page, token):
    await page.get_by_label("Token").fill(token)
    await page.keyboard.press("Enter")


async def shown_grey(page, name):
    picture = page.get_by_role("img", name=name, exact=True)
    await expect(picture).to_be_visible()
    await expect(page.locator("#stage")).to_have_attribute("aria-busy", "false")
    shot = PIL.Image.open(BytesIO(await picture.screenshot(animations="disabled"))).convert("L")
    return pytest.approx(shot.getpixel((shot.width // 2, shot.height // 2)), abs=3)


async def downloaded(page, name):
    async with page.expect_download() as started:
        await page.get_by_role("link", name=name).click()
    return (await (await started.value).path()).read_bytes()


async def test_html_in_values_stays_text(page, serve_folder):
    markup = "<img src=x onerror=alert(1)><b>Bo</b>"
    described = {"StudyDescription": markup, "SeriesDescription": markup}
    gateway = await serve_folder(image(bytes(4), PatientName=markup, **described))
    await open_study(page, gateway)
    for place in ("#studies", "#summary", "#series", "#attributes"):
        await expect(page.locator(place)).to_contain_text(markup)
    await expect(page.locator("#patient")).to_contain_text("<b>Bo</b>")
    assert await page.locator("b, img[src=x]").count() == 0


async def test_the_keyboard_reaches_every_frame(page, serve):
    gateway = await serve(
        grey_frames(90, 140, 200, InstanceNumber=10),
        grey_frames(40, InstanceNumber=9),
        dataset(StudyInstanceUID="1.2.4", SeriesInstanceUID="1.2.4.1", PatientName="Other"),
    )
    await page.goto(gateway.root)
    await expect(page.locator("#studies a")).to_have_count(2)
    await page.keyboard.press("Tab")
    await page.keyboard.type("Zanz Quill\n")
    await expect(page.locator("#studies a")).to_have_count(1)
    await page.get_by_role("button", name="Search").press("Tab")
    await page.keyboard.press("Enter")
    assert await shown_grey(page, "Instance 1, frame 1") == 40
    await expect(page.locator(".thumbnail img")).to_be_visible()
    for key in ("Tab", "Tab", "Tab", "ArrowRight"):  # Past the ZIP and the series.
        await page.keyboard.press(key)
    assert await shown_grey(page, "Instance 2, frame 1") == 90
    await page.keyboard.press("Tab")
    await page.keyboard.press("End")
    assert await shown_grey(page, "Instance 2, frame 3") == 200


async def test_frames_that_the_slider_has_left_are_not_asked_for(page, serve_folder):
    await open_study(page, await serve_folder(grey_frames(*range(0, 200, 10))))
    assert await shown_grey(page, "Instance 1, frame 1") == 0
    asked, released = [], asyncio.Event()

    async def hold(route):
        asked.append(route.request.url.split("/")[-2])
        await released.wait()
        await route.continue_()

    await page.route("**/rendered?*", hold)
    for _ in range(10):
        await page.get_by_role("slider", name="Frame").press("ArrowRight")
    released.set()
    assert await shown_grey(page, "Instance 1, frame 11") == 100
    assert asked == ["2", "11"]


async def test_studies_come_in_pages(page, serve_folder):
    gateway = await serve_folder(*(dataset(StudyInstanceUID=f"1.2.{n}") for n in range(27)))
    await page.goto(gateway.root)
    await expect(page.locator("#studies a")).to_have_count(25)
    await page.get_by_role("button", name="Next").click()
    await expect(page.locator("#shown")).to_have_text("26–27")
    await expect(page.get_by_role("button", name="Next")).to_be_disabled()
    await page.get_by_role("button", name="Previous").click()
    await expect(page.locator("#shown")).to_have_text("1–25")
    await expect(page.locator("#health")).to_have_text("Folder ready · 27 studies · 27 instances")


async def test_a_long_sequence_unfolds_on_demand(page, serve_folder):
    groups = [item(FrameContentSequence=[item(StackID=f"stack {n}")]) for n in range(1, 2001)]
    await open_study(page, await serve_folder(dataset(PerFrameFunctionalGroupsSequence=groups)))
    attributes = page.locator("#attributes")
    await expect(page.locator("#stage")).to_contain_text("no pixel data")
    await page.get_by_label("Filter attributes").fill("PerFrameFunctional")
    await expect(attributes.locator(".row")).to_have_count(1)
    await attributes.get_by_text("2,000 items").click()
    await expect(attributes.locator(".item")).to_have_count(300)
    await attributes.get_by_role("button", name="Show more").click()
    await attributes.get_by_text("Item 301", exact=True).click()
    await attributes.get_by_text("Frame Content Sequence").click()
    await expect(attributes.locator(".row", has_text="Stack ID")).to_contain_text("stack 301")


async def test_an_empty_archive_says_so(page, serve_folder):
    await open_study(page, await serve_folder())
    await expect(page.locator("#search-notices")).to_have_text(
        "The archive has no studies to show."
    )
    await expect(page.locator("#patient")).to_have_text("This study can't be shown")
    await page.get_by_label("Patient ID").fill("nobody")
    await page.keyboard.press("Enter")
    await expect(page.locator("#search-notices")).to_have_text("No study matches.")


async def test_a_failing_pacs_is_explained(page, serve_pacs):
    gateway = await serve_pacs(dataset())
    gateway.pacs.statuses["find"] = 0xC000
    detail = (await gateway.get("/studies")).detail
    await page.goto(gateway.root)
    await expect(page.locator("#search-notices")).to_contain_text(detail)
    gateway.pacs.statuses.clear()
    await page.get_by_role("button", name="Try again").click()
    await expect(page.locator("#studies a")).to_have_count(1)


async def test_the_page_waits_for_the_index(page, serve_folder):
    gateway = await serve_folder(dataset())
    health = {"ready": False, "archive": "folder", "problem": "Indexing.", "figures": {}}
    await page.route("**/readyz", lambda route: route.fulfill(status=503, json=health))
    await page.route(
        "**/studies?*", lambda route: route.fulfill(status=503, json={"detail": "Not yet."})
    )
    await page.goto(gateway.root)
    await expect(page.locator("#archive-problem")).to_have_text("Indexing.")
    await expect(page.locator("#search-notices")).to_contain_text("Not yet.")
    await page.unroute_all()
    await expect(page.locator("#studies a")).to_have_count(1)
    await expect(page.locator("#archive-problem")).to_be_hidden()


async def test_warnings_are_shown(page, serve_folder):
    gateway = await serve_folder()
    headers = {"Warning": f"299 {gateway.url}: One, with a comma., 299 {gateway.url}: Two."}
    await page.route("**/studies?*", lambda route: route.fulfill(status=204, headers=headers))
    await page.goto(gateway.root)
    await expect(page.locator("#search-notices .warning")).to_have_text(
        ["One, with a comma.", "Two."]
    )


async def test_it_works_below_a_proxys_prefix(page, serve_folder, aiohttp_server):
    gateway = await serve_folder(grey_frames(70), server={"ops_port": 0})

    async def forward(request):
        url = gateway.root + request.raw_path.removeprefix("/imaging")
        reply = await gateway.get(url, request.headers["Accept"])
        headers = {"Content-Type": reply.headers.get("Content-Type", "text/plain")}
        return web.Response(status=reply.status, body=reply.body, headers=headers)

    app = web.Application()
    app.router.add_get("/imaging/{rest:.*}", forward)
    proxy = await aiohttp_server(app)
    await page.goto(f"{proxy.make_url('/imaging/')}#study={STUDY}")
    assert await shown_grey(page, "Instance 1, frame 1") == 70
    await expect(page.locator("#attributes")).to_contain_text("Patient's Name")
    await expect(page.locator("#health")).to_have_text("Health isn't reported at this address")


async def test_it_fits_a_phone(page, serve_folder):
    await page.set_viewport_size({"width": 340, "height": 640})
    await open_study(page, await serve_folder(grey_frames(1, 2, PatientName="W" * 64)))
    await expect(page.locator("#attributes")).to_contain_text("Pixel Data")
    await expect(page.locator("#patient")).to_be_in_viewport()
    assert await page.evaluate("document.documentElement.scrollWidth") == 340


async def test_a_token_is_asked_for_kept_and_forgotten(page, serve_folder):
    gateway = await serve_folder(grey_frames(70), auth=AUTH)
    await open_study(page, gateway)
    await sign_in(page, "wrong")
    await expect(page.locator("#token-notices")).to_contain_text("isn't known")
    await sign_in(page, TOKEN)
    assert await shown_grey(page, "Instance 1, frame 1") == 70
    await page.reload()
    await expect(page.locator("#studies a")).to_have_count(1)
    assert await page.context.storage_state() == {"cookies": [], "origins": []}
    await page.get_by_role("button", name="Forget token").click()
    await expect(page.get_by_label("Token")).to_be_focused()
    assert await page.locator("#studies a").count() == 0


@pytest.mark.parametrize("auth", [None, AUTH], ids=["open", "token"])
async def test_downloads_stay_on_the_pages_origin(page, serve_folder, auth):
    instance = image(b"\1\2\3\4")
    elsewhere = {"public_url": "https://gateway.invalid/dicomweb"}
    gateway = await serve_folder(instance, auth=auth, server=elsewhere)
    requests = requests_of(page)
    await open_study(page, gateway)
    if auth:
        await sign_in(page, TOKEN)
    with ZipFile(BytesIO(await downloaded(page, "Download ZIP"))) as archive:
        assert [read(archive.read(name)) for name in archive.namelist()] == [instance]
    assert await downloaded(page, "BulkDataURI") == b"\1\2\3\4"
    urls = [request.url.removeprefix("blob:") for request in requests]
    assert urls
    assert all(url.startswith(f"{gateway.root}/") and TOKEN not in url for url in urls)
