import html
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from whole_cell import cell_result

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.cli.main import main
from handeye_ros.cli.summary import summary
from handeye_ros.guidance.advisor import Guidance
from handeye_ros.model.result import Result
from handeye_ros.report import debug_image, figures, tables
from handeye_ros.report.html import encoded_report, render
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator


def solved(**knobs):
    scenario = Scenario(**knobs)
    return calibrate_keyframes(*synthetic.keyframes(scenario, views=12, points=60), Settings(mount=scenario.mount))


@pytest.mark.parametrize('knobs', [{'motion': 'gantry'}, {'motion': 'pan_tilt'}, {'mount': 'eye_to_hand'}])
def test_every_kind_of_result_renders_without_nan(knobs):
    result, evidence = solved(**knobs)
    page = render(result, evidence)
    assert not re.search(r'\b(nan|inf|infinity|None)\b(?<!none)', page, re.IGNORECASE)
    assert ('not determined' in page) == (result.status == 'partial')
    assert ('Lines to paste' in page) == (result.status == 'full')


def test_a_result_from_poses_alone_has_numbers_and_no_pictures():
    result = Simulator(Scenario()).answer()
    page = render(result, None)
    assert '<canvas' not in page
    joint = ElementTree.fromstring(html.unescape(re.search(r'<pre[^>]*>(.*?)</pre>', page, re.DOTALL)[1]))
    assert joint.find('child').get('link') == 'camera_link'
    assert np.allclose(np.array(joint.find('origin').get('xyz').split(), float), result.tf.transform[:3, 3])


def test_a_result_outside_the_tolerance_is_not_shown_as_good():
    result, _ = calibrate_keyframes(*synthetic.keyframes(Scenario(), views=12, points=60), Settings(tolerance_mm=0.01))
    headline = tables.headline(result)
    assert headline.tone == 'warn'
    assert headline.remedy
    assert [axis.share > 1 for axis in tables.axes(result)] == [True] * 3 + [False] * 3


def test_the_worst_view_is_always_shown():
    _, evidence = solved()
    predicted = evidence.predicted + 5.0 * (evidence.observations.view == 7)[:, None] * [1, 0]
    drawn = figures.of(replace(evidence, predicted=predicted))
    assert drawn.views[-1].caption.startswith(drawn.residuals[7][0])
    assert drawn.residuals[7][1] == pytest.approx(5, abs=0.3)
    assert drawn.ceiling == 6


def test_the_report_and_the_summary_show_the_whole_model_and_every_camera():
    for text in (render(cell_result(), [solved()[1], None, None]), summary(cell_result())):
        for words in ('604.1 ± 2.5 px', '1.146 ± 0.112 deg', '-3.00 ± 0.39 mm', '31.0 ± 2.4 ms', '2.00 ± 0.39 % long'):
            assert words in text
        for words in ('55 %', 'top_optical', 'It sent no images.', '--format robot'):
            assert words in text


def test_a_name_that_is_not_utf8_is_written():
    result = Result('failed', 'No file a\udcff.png: check it.', 'eye_in_hand', 'tool0', '')
    assert b'No file a?.png' in encoded_report(result, None)


def test_the_debug_image_shows_points_bars_and_advice():
    tracks = synthetic.keyframes(Scenario(width=1280, height=720), views=1)[0][0].tracks
    tracks = replace(tracks, ids=np.array([1]), pixels=np.array([[800.0, 400.0]]))
    empty = debug_image.draw(tracks, None)
    assert empty.shape == (510, 640, 3)
    rows, columns = np.nonzero(empty[40:360, :, 1] > 120)
    assert (rows.mean() + 40, columns.mean()) == pytest.approx((200, 400), abs=1)
    half, whole = (debug_image.draw(tracks, Guidance('Next', coverage=np.full(6, share))) for share in (0.5, 1.0))
    lit = [(image[360:420, :, 1] > 150).sum() - (empty[360:420, :, 1] > 150).sum() for image in (half, whole)]
    assert lit[0] / lit[1] == pytest.approx(0.5, abs=0.02)
    stuck = debug_image.draw(tracks, Guidance('Next'), 'The frame caméra does not exist. ' * 9)
    assert (stuck[420:, :, 2] > stuck[420:, :, 1] + 50).any()


def test_the_demo_prints_its_error_and_writes_a_report(tmp_path, capsys):
    assert main(['demo', '--duration', '4', '--output', str(tmp_path)]) == 0
    millimetres, degrees = re.search(r'against the truth: (\S+) mm and (\S+) deg', capsys.readouterr().out).groups()
    assert float(millimetres) < 2
    assert float(degrees) < 0.15
    assert '<canvas' in (tmp_path / 'report.html').read_text()
