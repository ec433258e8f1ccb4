"""Headless Chromium, for the tests of the report and of the operator's page."""

import os
import shutil
from contextlib import contextmanager

import pytest
from scipy.spatial.transform import Rotation

from handeye_ros.model import rigid

BROWSERS = (os.environ.get('HANDEYE_BROWSER', 'chromium'), 'chromium-browser', 'google-chrome')
FLAGS = (
    '--disable-gpu',
    '--disable-quic',
    '--no-first-run',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
)
LAPTOP = {'viewport': {'width': 1366, 'height': 700}}
PHONE = {'viewport': {'width': 360, 'height': 740}, 'has_touch': True, 'is_mobile': True}


def unavailable(reason):
    """Skip for want of a program that .ci/run installs, or under CI fail."""
    (pytest.fail if os.environ.get('CI') else pytest.skip)(reason)


@contextmanager
def chromium():
    """A browser, in the network namespace of this thread. Without one the test is skipped, or under CI fails."""
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        unavailable('no Chromium on PATH: install it, or set HANDEYE_BROWSER')
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        unavailable('playwright is not installed: scripts/test installs it')
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@contextmanager
def watched_page(browser, address, **options):
    """An open page, with `complaints`: its console's messages, its exceptions, and its requests to other sites."""
    page = browser.new_page(**options)
    page.set_default_timeout(120_000)
    page.complaints, site = [], address.rpartition('/')[0]
    page.on('console', lambda message: page.complaints.append(message.text))
    page.on('pageerror', page.complaints.append)
    page.on('request', lambda request: request.url.startswith((site, 'data:')) or page.complaints.append(request.url))
    page.goto(address)
    yield page
    page.close()


def shown_transform(page):
    """From the numbers that are offered to copy, where the quaternion and the angles must agree."""
    xyz, xyzw, rpy = ([*map(float, text.split())] for text in page.locator('#numbers code').all_inner_texts())
    assert Rotation.from_euler('xyz', rpy).as_matrix() == pytest.approx(Rotation.from_quat(xyzw).as_matrix(), abs=3e-6)
    assert f'{1000 * xyz[0]:.2f} mm' in page.inner_text('#transform')
    return rigid.from_quaternion(xyz, xyzw)


def screenshot(page, name):
    """Save the whole page in the folder HANDEYE_SCREENSHOTS, if that is set."""
    if folder := os.environ.get('HANDEYE_SCREENSHOTS'):
        page.screenshot(path=os.path.join(folder, f'{name}.png'), full_page=True)
