"""The operator's page in a browser, on states made by hand. test/nodes has it with the real nodes."""

from dataclasses import replace

import numpy as np
import pytest
from browsing import chromium, watched_page
from web_serving import STATE, serving

from handeye_ros.formats.stored.results import to_dict
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.result import Estimated, Result, Verdict

MARKUP = '<script>console.error("ran")</script><img src="missing.png">'
RESULT = Result(
    'full',
    'All is well.',
    'eye_in_hand',
    'tool0',
    'wrist',
    rigid.make(np.eye(3), [0.01, 0.02, 0.03]),
    1e-8 * np.eye(6),
    verdict=Verdict(True, 0.0004, 0.0003, 0.005, 0.01),
)
ADVICE = {
    'text': 'Next, in the axes of tool0: something.',
    'enough': False,
    'move': None,
    'coverage': {'move x': 0.5},
    'bound': {'translation': 0.012, 'rotation': 0.001},
    'tolerance': {'translation': 0.005, 'rotation': 0.01},
}


@pytest.fixture(scope='module')
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def site(tmp_path):
    """On every address, so that the browser has to carry the token."""
    with serving(tmp_path / 'token', '0.0.0.0') as site:
        yield site


@pytest.fixture
def page(browser, site):
    """At a phone's width. Afterwards, it must have logged nothing."""
    address = f'http://127.0.0.1:{site.port}/?token={site.token}'
    with watched_page(browser, address, viewport={'width': 360, 'height': 740}) as page:
        page.wait_for_selector('#checks >> text=calibrator_node is not running')
        yield page
        assert page.complaints == []


def test_a_frame_named_like_a_script_is_shown_as_text_and_fits_a_phone(site, page):
    result = to_dict(replace(RESULT, parent_frame=MARKUP, child_frame=MARKUP, message=MARKUP, warnings=(MARKUP,)))
    view = {'key': 1, 'label': MARKUP, 'camera': 0, 'left_out': False, 'used': None, 'residual': None}
    site.do(site.feed.post, 'views', [view])
    site.show(
        setup=STATE['setup'] | {'camera_frame': MARKUP},
        checks={'tf': {'state': 'missing', 'text': MARKUP}},
        available={'image_topics': [MARKUP], 'frames': [MARKUP]},
        problem=MARKUP,
        result=result,
    )
    places = {
        'connect': ('subject', 'checks', 'topics', 'frames'),
        'move': ('detail',),
        'views': ('gallery',),
        'result': ('cause', 'notices', 'edge'),
    }
    page.wait_for_selector('#subject >> text=missing.png')
    for tab, names in places.items():
        page.click(f'#tab-{tab}')
        assert all(MARKUP in page.inner_text(f'#{name}') for name in names), tab
        assert page.evaluate('document.documentElement.scrollWidth') == 360, tab
    assert (page.locator('script').count(), page.locator('img[src*=missing]').count()) == (1, 0)


def test_the_next_move_is_said_as_the_image_shows_it(site, page):
    for mount, in_camera, words in (
        ('eye_in_hand', [-0.1, 0.02, 0, 0.3, 0, 0], 'Move left and tilt up'),  # x is right, y down and z forward
        ('eye_in_hand', [0, 0, 0.1, 0, 0.3, 0], 'Move closer and pan right'),
        ('eye_in_hand', [0, 0, 0, 0, 0, 0.3], 'Roll clockwise'),
        ('eye_to_hand', [0, 0, 0.1, 0.3, 0, 0], 'Move back and tilt down'),
    ):
        advice = ADVICE | {'move': {'in_camera': in_camera}}
        site.show(advice=advice, setup=STATE['setup'] | {'mount': mount})
        page.wait_for_selector(f'#instruction:has-text("{words}")')
        assert page.locator('#arrows .shift, #arrows .turn').count() == 1 + (' and ' in words)
    assert page.locator('#expected .warn strong').all_inner_texts() == ['± 12 mm']
    assert page.locator('.lit').count() == 0
    site.show(phase='ready', advice=ADVICE | {'enough': True})
    page.wait_for_selector('#calibrate.lit')


def test_each_camera_has_its_own_result_and_the_keyboard_reaches_it(site, page):
    lens = Lens(640, 480, 512.3, 512.5, 319.5, 239.5)
    fixed = replace(RESULT, mount='eye_to_hand', parent_frame='base_link', child_frame='overhead', intrinsics=lens)
    first = replace(RESULT, joint_offsets={'elbow': Estimated(0.01, 0.001)}, error_budget={'robot': 0.7, 'pixels': 0.3})
    previous = replace(RESULT, transform=rigid.make(np.eye(3), [0.01, 0.02, 0.037]))
    site.show()
    page.wait_for_selector('#view-count >> text=3')
    site.show(result=to_dict(replace(first, cameras=(first, fixed))), previous=to_dict(previous), result_number=1)
    page.wait_for_selector('#verdict >> text=Calibrated')
    for place, text in (('transform', '30.00 mm'), ('change', '7 mm'), ('budget', '70 %'), ('tables', 'elbow')):
        assert text in page.inner_text(f'#{place}')
    site.do(site.note_cameras, 'base_link', np.eye(4)[None])
    drawn = page.wait_for_selector('#scene').evaluate('canvas => canvas.toDataURL()')
    page.press('#scene', 'ArrowLeft')
    assert page.eval_on_selector('#scene', 'canvas => canvas.toDataURL()') != drawn
    assert page.input_value('#format') == 'URDF joint'
    page.focus('#tab-result')
    for key in ('Tab', 'Tab', 'Enter'):
        page.keyboard.press(key)
    assert (page.inner_text('#edge'), page.inner_text('#change')) == ('base_link → overhead', '')
    assert '512.3' in page.inner_text('#tables') and 'overhead' in page.inner_text('#export')
    page.click('#copy')
    page.wait_for_selector('#copy >> text=Copied')
    site.show(result=to_dict(RESULT), result_number=1, stale=True)
    page.wait_for_selector('#verdict.bad >> text=moved')
    page.press('#tab-result', 'ArrowLeft')
    assert page.is_visible('#views')


def test_starting_over_asks_first(site, page):
    site.show()
    for choice in ('#keep', '#reset'):
        page.click('#start-over')
        page.click(choice)
    page.wait_for_selector('#toast >> text=Done.')
    assert site.asked == ['reset']
