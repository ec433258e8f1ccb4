"""The report in a real headless browser."""

from dataclasses import replace

import pytest
from browsing import chromium

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.report.html import encoded_report
from handeye_ros.settings import Settings
from handeye_ros.simulation.run import collect
from handeye_ros.simulation.scenario import Scenario

MARKUP = '</script></title><img src="missing.png"><script>console.error("ran")</script>'
BLUE_PIXELS = """canvas => {
  const data = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data;
  return data.filter((blue, at) => at % 4 == 2 && blue > data[at - 2] + 100).length;
}"""


@pytest.fixture(scope='module')
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report, and afterwards requires that it asked for nothing and logged nothing."""
    page, path = browser.new_page(offline=True), tmp_path / 'report.html'
    requests, errors = [], []
    page.on('request', lambda request: requests.append(request.url))
    page.on('console', lambda message: errors.append(message.text))
    page.on('pageerror', errors.append)

    def open_report(result, evidence):
        path.write_bytes(encoded_report(result, evidence))
        page.goto(path.as_uri(), wait_until='load')
        return page

    yield open_report
    page.close()
    assert errors == []
    assert {url for url in requests if not url.startswith('data:')} == {path.as_uri()}


def calibrated(motion, views=None):
    keyframes, rig = collect(Scenario(motion=motion, duration=4, rate=15, width=320, height=240), Settings())
    return calibrate_keyframes(keyframes[:views], replace(rig, parent_frame='<script>'), Settings())


@pytest.fixture(scope='module')
def full():
    return calibrated('general')


def test_a_full_report_leads_with_the_verdict_and_draws_everything(opened, full):
    page = opened(*full)
    assert page.inner_text('h1') == 'Calibrated'
    assert page.locator('h2').all_inner_texts() == [
        'The transform',
        'Where the error comes from',
        'Lines to paste',
        'The scene and the cameras',
        'Where points were seen, and where they should be',
        'The gap in each view',
        'How far the arm moved',
        'First estimate against final',
        'Details',
    ]
    assert '<script>' in page.locator('code').all_inner_texts()
    assert f'{1000 * full[0].transform[0, 3]:.2f} mm' in page.inner_text('#transform')
    assert page.locator('figure image').count() == 6
    assert page.locator('.chart rect').count() == full[0].views_used
    assert page.eval_on_selector('canvas', BLUE_PIXELS) > 500


def test_dragging_turns_the_scene(opened, full):
    page = opened(*full)
    before = page.eval_on_selector('canvas', 'canvas => canvas.toDataURL()')
    page.drag_and_drop('canvas', 'canvas', source_position={'x': 100, 'y': 100}, target_position={'x': 250, 'y': 120})
    assert page.eval_on_selector('canvas', 'canvas => canvas.toDataURL()') != before


def test_the_scene_has_a_legend_and_zooms_by_its_buttons_the_wheel_and_a_pinch(opened, full):
    page = opened(*full)
    assert page.locator('.legend li').all_inner_texts()[:2] == ['Tracked points', 'The camera at each view']
    first = page.eval_on_selector('canvas', 'canvas => canvas.toDataURL()')
    page.click('#zoom-in')
    assert page.eval_on_selector('canvas', 'canvas => canvas.toDataURL()') != first
    page.click('#zoom-reset')
    assert page.eval_on_selector('canvas', 'canvas => canvas.toDataURL()') == first
    box, session = page.locator('canvas').bounding_box(), page.context.new_cdp_session(page)
    for kind, gap in (('touchStart', 40), ('touchMove', 60), ('touchMove', 80), ('touchEnd', 0)):
        fingers = [{'x': box['x'] + 300 + side * gap, 'y': box['y'] + 100} for side in (-1, 1) if gap]
        session.send('Input.dispatchTouchEvent', {'type': kind, 'touchPoints': fingers})
    page.wait_for_function('() => Math.abs(view.zoom - 2) < 0.01')
    page.hover('canvas')
    page.keyboard.down('Control')
    page.mouse.wheel(0, 300)
    page.wait_for_function('() => view.zoom < 1')


def test_on_a_phone_nothing_is_tiny_or_sticks_out(opened, full):
    page = opened(*full)
    page.set_viewport_size({'width': 360, 'height': 740})
    page.wait_for_function('() => canvas.width == canvas.clientWidth')  # so that its labels keep their size
    assert page.evaluate('document.documentElement.scrollWidth') == 360
    assert page.eval_on_selector('#transform', 'table => table.getBoundingClientRect().right') <= 360
    assert page.locator('svg text').count() == 0  # which would shrink with its picture
    sizes = page.eval_on_selector_all('body *', 'all => all.map(each => parseFloat(getComputedStyle(each).fontSize))')
    assert min(sizes) >= 13


def test_users_text_stays_text(opened, full):
    result, evidence = full
    texts = {'message': MARKUP, 'child_frame': MARKUP, 'warnings': (MARKUP,), 'dropped_views': (MARKUP,)}
    views = tuple(replace(view, tracks=replace(view.tracks, label=MARKUP)) for view in evidence.keyframes)
    page = opened(replace(result, **texts, tf=None), replace(evidence, keyframes=views))
    for place in ('header', '.warning', 'figcaption', 'code', 'table >> nth=-1'):
        assert MARKUP in page.inner_text(place)
    assert (page.locator('script').count(), page.locator('img').count()) == (1, 0)


@pytest.mark.parametrize(('views', 'title'), [(None, 'Partly calibrated'), (2, 'Calibration failed')])
def test_partial_and_failed_reports_lead_with_what_to_do(opened, views, title):
    page = opened(*calibrated('scara', views))
    assert page.inner_text('h1').startswith(title)
    assert 'What to do:' in page.inner_text('header')
    assert '<script>' in page.locator('code').all_inner_texts()
    assert page.locator('pre').count() == 0
