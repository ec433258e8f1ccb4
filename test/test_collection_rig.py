"""Body frames taken for optical ones, and cameras that hang below a gripper."""

import numpy as np
import pytest

from handeye_ros.analysis.conclude import conclude
from handeye_ros.collection.rig import BODY_FROM_OPTICAL, find_rig
from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings

TOOL_FROM_LINK = rigid.make(rigid.exp([0.1, -0.3, 0.8]), [0.03, -0.05, 0.1])
COLOUR, TOOL_FROM_HAND = rigid.make(np.eye(3), [0.0, 0.015, 0.0]), rigid.make(rigid.exp([0, 0, 0.7]), [0, 0, 0.02])
REALSENSE = [
    ('camera_link', 'camera_color_frame', COLOUR),
    ('camera_color_frame', 'camera_color_optical_frame', BODY_FROM_OPTICAL),
    ('camera_link', 'camera_depth_frame', np.eye(4)),
    ('camera_depth_frame', 'camera_depth_optical_frame', BODY_FROM_OPTICAL),
]


def tree_of(*edges):
    tree = TransformTree()
    tree.add('base_link', 'tool0', 1.0, (0.4, 0, 0.5), (0, 0, 0, 1))
    for parent, child, pose in edges:
        tree.add(parent, child, 0.0, pose[:3, 3], rigid.quaternion(pose), static=True)
    return tree


def concluded(rig, link_from_optical=COLOUR @ BODY_FROM_OPTICAL):
    found = Result('full', '', 'eye_in_hand', 'tool0', rig.camera_frame, TOOL_FROM_LINK @ link_from_optical)
    return conclude(found, Settings(), rig)


@pytest.mark.parametrize(
    ('image_frame', 'topic'),
    [('camera_color_optical_frame', ''), ('camera_link', '/camera/camera/color/image_raw')],
)
def test_a_body_frame_gives_the_edge_of_the_optical_frame_below_it(image_frame, topic):
    result = concluded(find_rig(tree_of(*REALSENSE), 'tool0', 'camera_link', image_frame, topic))
    assert (result.child_frame, result.tf.child_frame) == ('camera_color_optical_frame', 'camera_link')
    np.testing.assert_allclose(result.tf.transform, TOOL_FROM_LINK, atol=1e-12)
    assert result.warnings == ()


def test_a_choice_among_optical_frames_is_named():
    (warning,) = concluded(find_rig(tree_of(*REALSENSE), 'tool0', 'camera_link', 'camera_link', '/image')).warnings
    assert 'taken to be those of camera_color_optical_frame' in warning


def test_an_optical_frame_is_known_by_its_axes_and_a_marker_is_none():
    tree = tree_of(('head', 'eye', BODY_FROM_OPTICAL))
    tree.add('eye', 'tag', 1.0, (0, 0, 1), rigid.quaternion(BODY_FROM_OPTICAL))
    assert [find_rig(tree, 'tool0', name).camera_frame for name in ('head', 'eye')] == ['eye', 'eye']


def test_a_body_frame_that_cannot_be_told_is_warned_of():
    assert '120 deg' in concluded(find_rig(tree_of(), 'tool0', 'camera_link', 'camera_link')).warnings[0]
    assert concluded(find_rig(tree_of(), 'tool0', 'camera', 'camera')).warnings == ()


def test_a_nominal_mount_tells_a_body_frame_with_nothing_below_it():
    nominal = rigid.perturb(TOOL_FROM_LINK, np.full(6, 0.02))
    result = concluded(find_rig(tree_of(('tool0', 'camera_link', nominal)), 'tool0', 'camera_link'), BODY_FROM_OPTICAL)
    assert (result.tf.child_frame, 'taken for a body frame' in result.warnings[0]) == ('camera_link', True)
    np.testing.assert_allclose(result.tf.transform, TOOL_FROM_LINK, atol=1e-12)


@pytest.mark.parametrize('holder', ['panda_hand', 'rg2_body', 'camera_bracket'])
def test_a_camera_below_the_gripper_gets_only_its_own_edge(holder):
    result = concluded(
        find_rig(
            tree_of(('tool0', holder, TOOL_FROM_HAND), (holder, 'camera_link', np.eye(4)), *REALSENSE),
            'tool0',
            'camera_color_optical_frame',
        )
    )
    assert (result.parent_frame, result.tf.parent_frame, result.tf.child_frame) == ('tool0', holder, 'camera_link')
    np.testing.assert_allclose(TOOL_FROM_HAND @ result.tf.transform, TOOL_FROM_LINK, atol=1e-12)
