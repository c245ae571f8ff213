"""The report, driven in Chromium if that is installed."""

import os
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from mpirecon.data.findings import Findings
from mpirecon.data.verdict import Verdict
from mpirecon.figures import viewer_data
from mpirecon.figures.report import report
from tests.conftest import KNOWN, QUICK, sets
from tests.images import PLANE, VOLUME, blob, image_of, saved, two_tracers
from tests.reference import scan_values, write

BRIGHTEST = pytest.approx([252, 254, 164], abs=2)  # of the colour map


class Page:
    """A report in the browser. Places are in mm, within the view across the axis `view`."""

    def __init__(self, driver, path, grid):
        from selenium.webdriver.support.wait import WebDriverWait

        self.driver, self.grid = driver, grid
        driver.get(Path(path).resolve().as_uri())
        WebDriverWait(driver, 30, 0.02).until(lambda _: self["viewer"].is_displayed())

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def _pixel(self, place, view):
        """The image lies within margins of 52, 12, 8 and 40 pixels."""
        axes, size = [a for a in range(3) if a != "xyz".index(view)], self[f"view-{view}"].size
        right, up = (np.array(place) / 1e3 - self.grid.box[0, axes]) / self.grid.fov[axes]
        return 52 + right * (size["width"] - 64), 8 + (1 - up) * (size["height"] - 48)

    def point(self, place, view="z", click=False):
        """The numbers of the readout: the place, and each tracer's value."""
        from selenium.webdriver import ActionChains

        canvas, (x, y) = self[f"view-{view}"], self._pixel(place, view)
        offset = round(x - canvas.size["width"] / 2), round(y - canvas.size["height"] / 2)
        actions = ActionChains(self.driver, 0).move_to_element_with_offset(canvas, *offset)
        (actions.click() if click else actions).perform()
        return self.readout()

    def readout(self):
        return [*map(float, re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", self["readout"].text))]

    def colour(self, place, view="z"):
        script = (
            "const [canvas, x, y] = arguments;"
            "return [...canvas.getContext('2d').getImageData(x, y, 1, 1).data].slice(0, 3)"
        )
        return self.driver.execute_script(script, self[f"view-{view}"], *self._pixel(place, view))

    def press(self, slider, key, times=1):
        from selenium.webdriver import Keys

        self[slider].send_keys(getattr(Keys, key) * times)


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    programs = [*map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))]
    if not (any(programs) and shutil.which("chromedriver")):
        assert not os.environ.get("MPIRECON_NEED_BROWSER"), "Chromium or its driver is missing"
        pytest.skip("needs Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = next(filter(None, programs))
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1300,1300"):
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.fixture
def opened(browser, cli):
    """Exports an image as a page and opens that. The page must log no error."""

    def open_page(image, *arguments):
        assert cli("export", saved("image.mdf", image), "-o", "page.html", *arguments).status == 0
        return Page(browser, "page.html", image.grid)

    yield open_page
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


@pytest.mark.slow
def test_a_plane_shows_its_verdict_values_and_window(opened):
    volume = blob(PLANE, [4.25, -3.25, 0], 4)
    page = opened(image_of([volume], verdict=Verdict("bad", "It is noise.", "Scan again.")))
    first = page.driver.find_element("tag name", "body").text.splitlines()[0]
    assert first == "Verdict: bad. It is noise. Scan again."
    assert page.point([4.25, -3.25]) == pytest.approx([4.25, -3.25, 0, volume.max()], rel=1e-3)
    assert page.point([6.25, -3.25])[3] == pytest.approx(volume.max() / 2, rel=1e-3)
    assert page.colour([4.25, -3.25]) == BRIGHTEST
    assert page.colour([6.25, -3.25]) != BRIGHTEST
    page.press("window", "LEFT", 60)
    page.press("level", "LEFT", 60)
    assert page.colour([6.25, -3.25]) == BRIGHTEST
    assert float(page["high-0"].text) == pytest.approx(0.4 * volume.max(), rel=1e-3)


@pytest.mark.slow
def test_a_phone_has_room_for_the_values(opened, browser):
    screen = {"width": 400, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    opened(two_tracers(frames=3))
    cell = browser.find_element("css selector", "#facts td").size["width"]
    page = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert cell > 250 and page <= 400


@pytest.mark.slow
def test_a_volume_is_browsed_by_sliders_and_clicks(opened):
    volume = blob(VOLUME, [4.5, -3.5, 2.5], 4) + blob(VOLUME, [-7.5, 5.5, -3.5], 4, amount=0.5)
    page = opened(image_of([volume], VOLUME))
    assert page.point([4.5, -3.5], "z", click=True)[2] == 0.5  # the centre of mass
    page.press("slice-z", "RIGHT", 2)
    assert page.point([4.5, 2.5], "y") == pytest.approx([4.5, -3.5, 2.5, volume.max()], rel=1e-3)
    page.press("slice-z", "LEFT", 6)
    weaker = pytest.approx([-7.5, 5.5, -3.5, volume[4, 15, 2]], rel=1e-3)
    assert page.point([-7.5, 5.5], "z", click=True) == weaker
    assert page.point([5.5, -3.5], "x") == weaker
    page["maximum"].click()
    assert page.colour([4.5, -3.5]) == BRIGHTEST


@pytest.mark.slow
def test_a_series_starts_at_its_peak_and_plays(opened):
    from selenium.webdriver.support.wait import WebDriverWait

    dot = blob(PLANE, [0.25, 0.25, 0])
    page = opened(image_of([amount * dot for amount in (1, 2, 4, 3, 1)], interval=1))
    assert page["frame-text"].text == "3 at 2 s"
    assert page.point([0.25, 0.25])[3] == pytest.approx(4 * dot.max(), rel=1e-3)
    page.press("frame", "RIGHT")
    assert page.readout()[3] == pytest.approx(3 * dot.max(), rel=1e-3)
    page["curve"].click()
    assert page["frame-text"].text == "3 at 2 s"
    page["play"].click()
    WebDriverWait(page.driver, 30, 0.01).until(lambda _: page["frame-text"].text != "3 at 2 s")


@pytest.mark.slow
def test_two_tracers_over_an_anatomical_image(opened, tmp_path):
    anatomy = np.zeros((30, 30, 3), np.int16)
    anatomy[15:, 15:] = 900  # where x and y are positive
    affine = nibabel.affines.from_matvec(np.eye(3), [-14.5, -14.5, -1])
    nibabel.save(nibabel.Nifti1Image(anatomy, affine), tmp_path / "mr.nii")
    image = two_tracers()
    page = opened(image, "--anatomy", "mr.nii")
    assert page.colour([-5.25, 2.25]) == pytest.approx([255, 150, 0], abs=2)
    assert page.colour([6.25, -3.25]) == pytest.approx([0, 140, 255], abs=2)
    assert page.point([6.25, -3.25])[3:] == pytest.approx(
        [0, image.frames.all()[..., 1].max()], 1e-3
    )
    assert (page.colour([8, 8]), page.colour([-10, 8])) == ([178] * 3, [0] * 3)
    page["tracer-0"].click()
    page.press("anatomy", "HOME")
    assert page.colour([-5.25, 2.25]) == page.colour([8, 8]) == [0, 0, 0]


@pytest.mark.slow
def test_text_from_a_file_stays_text(opened):
    markup = "</script><b id='injected'>"
    stack = two_tracers().frames.all()
    page = opened(image_of(stack, unit=markup, names=(markup, "b"), verdict=Verdict("bad", markup)))
    page.point([0.25, 0.25])
    assert markup in page["readout"].text and markup in page["verdict"].text
    assert page.driver.find_elements("id", "injected") == []


def test_the_report_of_a_run_stands_alone(cli):
    write("<i>.mdf", scan_values(empty=0))
    parameters = sets(KNOWN | QUICK)
    assert cli("run", "<i>.mdf", "-o", "out.mdf", "--report", "r.html", *parameters).status == 0
    page = Path("r.html").read_text()
    sources = re.findall(r'(?:src|href)="([^"]{27})', page)
    assert sources == ["data:image/png;base64,iVBOR"] * 4  # image, detection limit, fit and SNR
    assert "<i>" not in page
    for text in ("&lt;i&gt;.mdf", "Verdict:", "Total amount", "background", "adapt.tau"):
        assert text in page


def test_the_diagnostics_are_put_into_words():
    diagnostics = {"resolution": 1.84e-3, "cross_talk": [[1, 0.07], [0.02, 1]], "model": "mixture"}
    findings = Findings({"adapt.tau": 5.0123e-6}, {"adapt.tau": 3.1e-8}, diagnostics)
    page = report("scan", two_tracers(findings=findings, unit="mol(Fe)/L"), None)
    for text in (
        "about 1.8 mm",
        "up to 7%",
        "mixture",
        "time 5.01 ± 0.03 µs",
        "2.792e+07 µg of iron",
    ):
        assert text in page


def test_a_long_series_or_a_huge_image_keeps_the_page_small(monkeypatch):
    frames = np.random.default_rng(0).random((3000, *PLANE.size))
    frames[1234] += 1
    page = report("long", image_of(frames), None)
    assert len(page) < 1.5e6
    assert "200 of the 3000 frames" in page and ", 1235, " in page
    monkeypatch.setattr(viewer_data, "MAX_VALUES", 480)
    assert "down to 24 × 20 × 1 voxels" in report("large", image_of(frames[:1]), None)


@pytest.mark.slow
def test_an_anatomy_that_cannot_be_shown(cli, refused):
    saved("image.mdf", two_tracers())
    far = nibabel.affines.from_matvec(np.eye(3), [90, 0, 0])
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2), np.uint8), far), "mr.nii")
    export = ("export", "image.mdf", "--anatomy", "mr.nii", "-o")
    assert ".html" in refused(*export, "image.tif")
    assert "overwritten" in refused(*export, "page.html", "-o", "mr.nii")
    assert cli(*export, "page.html").status == 0
    assert "outside the field of view" in Path("page.html").read_text()
