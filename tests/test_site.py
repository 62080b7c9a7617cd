"""The manual as a site, opened from its files in a browser with no network."""

import subprocess
import sys

import pytest

from tests.support import needs, needs_program, public_names
from validation.pages import DOCS


@needs("sphinx")
@needs("selenium")
@needs_program("chromium")
@needs_program("chromedriver")
@pytest.mark.slow
def test_the_site_is_complete_searchable_and_fits_a_phone(browser, tmp_path):
    from selenium.webdriver.support.wait import WebDriverWait

    subprocess.run([sys.executable, "-m", "sphinx", "-qW", DOCS, tmp_path], check=True)
    phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    anchors, formulas = set(), 0
    for page in tmp_path.rglob("*.html"):
        browser.get(page.as_uri())
        assert browser.get_log("browser") == [], page  # as for what is missing, or on the web
        assert browser.execute_script("return document.documentElement.scrollWidth <= 375"), page
        anchors.update(browser.execute_script("return [...document.all].map(each => each.id)"))
        formulas += len(browser.find_elements("css selector", "math[display=block]"))
    assert formulas == sum(page.read_text("utf-8").count("$$") for page in DOCS.rglob("*.md")) / 2

    names = {
        f"gg_mol.{name.replace('contract', 'integration.contract')}" for name in public_names()
    }
    missing = names - {anchor.removeprefix("module-") for anchor in anchors}
    assert missing == {"gg_mol.integration.contract.Integrator"}  # it is there as gg_mol.Integrator

    browser.get(f"{(tmp_path / 'search.html').as_uri()}?q=boundary+conditions")
    hits = WebDriverWait(browser, 30).until(lambda b: b.find_elements("css selector", ".search a"))
    assert "boundary conditions" in hits[0].text.lower()
