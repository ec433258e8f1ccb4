"""The operator's page in a browser, on states made by hand. test/nodes has it with the real nodes."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from browsing import LAPTOP, PHONE, chromium, screenshot, shown_transform, watched_page
from web_serving import STATE, serving

from handeye_ros.collection.rig import BODY_FROM_OPTICAL
from handeye_ros.formats.stored.results import to_dict
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.result import Edge, Estimated, Result, Unobservable, Verdict
from handeye_ros.nodes.calibrating import replies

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
MOUNT = rigid.make(rigid.exp(np.array([0.3, -0.2, 1.1])), [0.051, -0.032, 0.094])
ROOT_FROM_OPTICAL = rigid.make(BODY_FROM_OPTICAL[:3, :3], [0.0, 0.015, 0.0])
WITH_BODY = replace(RESULT, transform=MOUNT, tf=Edge('tool0', 'camera_link', MOUNT @ rigid.invert(ROOT_FROM_OPTICAL)))
ON_TF = [{'parent_frame': 'tool0', 'child_frame': 'camera_link', 'in_effect': True, 'text': ''}]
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


@pytest.fixture(params=[PHONE, LAPTOP], ids=['phone', 'laptop'])
def page(browser, site, request):
    """Afterwards, it must have logged nothing and fit the screen."""
    address = f'http://127.0.0.1:{site.port}/?token={site.token}'
    with watched_page(browser, address, **request.param) as page:
        page.wait_for_selector('#checks >> text=calibrator_node is not running')
        yield page
        screenshot(page, request.node.name)
        assert page.evaluate('document.documentElement.scrollWidth') == page.viewport_size['width']
        assert [text for text in page.complaints if 'net::ERR_' not in str(text)] == []


def is_on_screen(page, selector):
    """Whether an element's first line is what a finger would touch there, with no scrolling."""
    return page.eval_on_selector(
        selector,
        """element => {
        const {x, y} = element.getBoundingClientRect();
        return element.contains(document.elementFromPoint(x + 12, y + 12));
    }""",
    )


def test_a_frame_named_like_a_script_is_shown_as_text_and_fits_the_screen(site, page):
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
        'result': ('cause', 'warnings', 'edge'),
    }
    page.wait_for_selector('#subject >> text=missing.png')
    for tab, names in places.items():
        page.click(f'#tab-{tab}')
        assert all(MARKUP in page.inner_text(f'#{name}') for name in names), tab
        assert page.evaluate('document.documentElement.scrollWidth') == page.viewport_size['width'], tab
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
    site.show_standing(to_dict(replace(first, cameras=(first, fixed))), previous=to_dict(previous), result_number=1)
    page.wait_for_selector('#verdict >> text=Calibrated')
    for place, text in (('transform', '30.00 mm'), ('change', '7 mm'), ('budget', '70 %'), ('tables', 'elbow')):
        assert text in page.text_content(f'#{place}')
    site.do(site.note_cameras, 'base_link', np.eye(4)[None])
    drawn = page.wait_for_selector('#scene').evaluate('canvas => canvas.toDataURL()')
    page.press('#scene', 'ArrowLeft')
    assert (turned := page.eval_on_selector('#scene', 'canvas => canvas.toDataURL()')) != drawn
    page.click('#zoom-in')
    assert page.eval_on_selector('#scene', 'canvas => canvas.toDataURL()') != turned
    assert 'Points of the scene' in page.inner_text('#legend')
    assert page.input_value('#format') == 'URDF joint'
    page.focus('#tab-result')
    for key in ('Tab', 'Tab', 'Enter'):
        page.keyboard.press(key)
    assert (page.inner_text('#edge'), page.inner_text('#change')) == ('base_link → overhead', '')
    assert '512.3' in page.text_content('#tables') and 'overhead' in page.inner_text('#export')
    page.click('#copy')
    page.wait_for_selector('#copy >> text=Copied')
    site.show_standing(to_dict(RESULT), result_number=1, stale=True)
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


def test_the_published_edge_is_shown_with_its_frames_and_the_other_is_offered(site, page):
    site.show_standing(to_dict(WITH_BODY), phase='done', published=ON_TF)
    page.wait_for_selector('#edge-note >> text=published on /tf_static')
    assert page.inner_text('#edge') == 'tool0 → camera_link'
    assert shown_transform(page) == pytest.approx(WITH_BODY.tf.transform, abs=2e-6)
    page.click('#other-edge')
    assert (page.inner_text('#edge'), 'published' in page.inner_text('#edge-note')) == ('tool0 → wrist', False)
    assert shown_transform(page) == pytest.approx(MOUNT, abs=2e-6)
    assert page.inner_text('#export-note') == 'Holds tool0 → camera_link, and not the transform shown.'
    page.context.grant_permissions(['clipboard-read', 'clipboard-write'])
    page.click('[aria-label="Copy: Quaternion x y z w"]')
    page.wait_for_selector('#numbers >> text=Copied')
    copied = [*map(float, page.evaluate('navigator.clipboard.readText()').split())]
    assert copied == pytest.approx(rigid.quaternion(MOUNT), abs=1e-6)
    page.click('#other-edge')


def test_the_standing_result_outlives_a_failed_attempt_a_new_session_and_a_restart(site, page):
    failed = to_dict(Result('failed', 'The arm has not moved: turn it.', 'eye_in_hand', 'tool0', 'wrist'))
    site.show_standing(to_dict(WITH_BODY), result=None, session='second', published=ON_TF)
    page.wait_for_selector('#view-count >> text=3')
    page.click('#tab-result')
    assert (page.inner_text('#verdict'), page.inner_text('#notices')) == ('Calibrated', '')
    site.show(standing={'result': to_dict(WITH_BODY), 'folder': None, 'on_tf': False}, session='second')
    page.wait_for_selector('#notices >> text=Not on TF')
    site.show_standing(to_dict(WITH_BODY), result=failed, result_number=1, session='second', published=ON_TF)
    page.wait_for_selector('#notices >> text=The arm has not moved')
    assert (page.inner_text('#verdict'), page.inner_text('#edge')) == ('Calibrated', 'tool0 → camera_link')
    page.click('#cameras >> text=Last attempt')
    assert page.inner_text('#verdict') == 'Calibration failed'
    page.click('#cameras >> text=Standing result')


def test_a_partial_result_has_a_field_for_what_it_lacks(site, page):
    message = 'The robot turned about one axis only, so z is not determined: supply what you have measured.'
    free = Unobservable(translation=np.array([[0.0, 0.0, 1.0]]))
    site.show()
    page.wait_for_selector('#view-count >> text=3')
    site.show(
        result=to_dict(replace(RESULT, status='partial', message=message, unobservable=free, verdict=None)),
        result_number=1,
    )
    page.wait_for_selector('#result .wanted input')
    assert page.locator('.wanted input').get_attribute('name') == 'z'
    page.fill('.wanted input', '-120.5')
    page.press('.wanted input', 'Enter')
    values, service = site.wait_for_requests(2)
    assert (values['known_position_mm'], values['tolerance_mm'], service) == ('z=-120.5', '5', 'calibrate_unless_worse')


def test_a_double_tap_neither_cancels_a_solve_nor_ends_a_pause(site, page):
    site.answer = None
    site.show(phase='ready', advice=ADVICE | {'enough': True})
    places = [page.wait_for_selector(name).bounding_box() for name in ('#calibrate.lit', '#pause')]
    (x, y), pause = ((box['x'] + box['width'] / 2, box['y'] + box['height'] / 2) for box in places)
    page.mouse.click(x, y)
    site.show(phase='solving', advice=ADVICE, progress={'stage': 'reconstructing', 'done': 0.2})
    page.wait_for_selector('#cancel')
    assert page.locator('#calibrate').bounding_box() == places[0]
    page.mouse.click(x, y)
    page.eval_on_selector('#pause', 'button => { button.click(); button.click(); }')
    site.show(paused=True, problem='Collecting is paused.', advice=ADVICE)
    page.wait_for_selector('#instruction >> text=Paused')
    assert page.is_disabled('#take_sample')
    page.wait_for_timeout(900)
    page.mouse.click(*pause)
    assert site.wait_for_requests(3) == ['calibrate_unless_worse', 'pause', 'resume']


def test_an_action_without_a_connection_is_reported_and_the_banner_promises_nothing(site, page):
    site.answer = None
    site.do(site.feed.post, 'views', [view(1)])
    site.show()
    page.click('#take_sample')
    site.wait_for_requests(1)
    page.click('#tab-views')
    page.wait_for_selector('#gallery button')
    site.go_offline()
    page.wait_for_selector('#toast >> text=lost before the answer to “Keep view”')
    assert 'out of date' in page.inner_text('#banner') and page.is_disabled('#calibrate')
    page.click('#gallery button')
    page.wait_for_selector('#toast >> text=“Leave out: #1” was not done')
    assert site.asked == ['take_sample']


def test_a_worse_result_is_a_question(site, page):
    worse = replace(WITH_BODY, verdict=Verdict(True, 0.003, 0.002, 0.005, 0.01))
    assert replies.worse(WITH_BODY, worse) is None
    site.show_standing(to_dict(WITH_BODY), phase='done', published=ON_TF)
    page.wait_for_selector('#verdict.good')
    held = asdict(replies.worse(worse, WITH_BODY))
    site.show_standing(to_dict(WITH_BODY), result=to_dict(worse), result_number=1, held_back=held, published=ON_TF)
    page.wait_for_selector('#worse >> text=/good to 3.00 mm.*standing one to 0.40 mm/')
    page.keyboard.press('Enter')  # which keeps the standing one
    assert (page.is_visible('#worse'), site.asked) == (False, [])
    assert page.locator('#bounds strong').first.inner_text() == '± 0.4 mm'
    page.click('#accept-later')
    assert site.wait_for_requests(1) == ['accept']


def test_the_verdict_of_verify_is_on_the_screen(site, page):
    message = 'The camera has moved by 9.0 mm and 0.10 deg: check that its mount is tight, and calibrate again.'
    site.answer = False, f'moved: {message}'
    site.show_standing(to_dict(WITH_BODY), phase='done')
    page.locator('#export').scroll_into_view_if_needed()
    site.show_standing(to_dict(WITH_BODY), verification={'outcome': 'moved', 'message': message}, stale=True)
    page.click('#verify')
    page.wait_for_selector('#toast >> text=has moved by 9.0 mm')
    assert is_on_screen(page, '#toast') and is_on_screen(page, '#notices p')


def view(number, used=None):
    residual = 0.2 if used else None
    return {'key': number, 'label': f'#{number}', 'camera': 0, 'left_out': False, 'used': used, 'residual': residual}


def test_the_views_that_were_used_are_counted_apart(site, page):
    site.do(site.feed.post, 'views', [view(3, True), view(8, False), view(9, True), view(12)])
    site.show()
    page.wait_for_selector('#view-count >> text=3')
    page.click('#tab-views')
    assert page.inner_text('#views-title') == '4 views collected, 2 used by the last solve'
    assert page.locator('#gallery span').all_inner_texts() == ['#3', '#8', '#9', '#12']
