"""The arm drawn over a fixed camera's images, and the shapes that it is drawn from."""

import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest

from handeye_ros.formats.stored.results import from_dict, to_dict
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Evidence, Observations
from handeye_ros.model.result import Result
from handeye_ros.report.html import render
from handeye_ros.report.meshes import read_shapes
from handeye_ros.report.overlay import ArmDrawing, overlay, reported_at
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

BARE = Scenario(mount='eye_to_hand', bare_arm=True, motion='pick_place', duration=8, rate=5, robot_error_m=0.0)
LENS = Lens(640, 480, 500.0, 500.0, 319.5, 239.5, distortion=(-0.25, 0.06))
AT_ORIGIN = Result('full', '', 'eye_to_hand', 'base', 'camera', np.eye(4))
TRIANGLE = 'v 0 0 0\nv 1 0 0\nv 0 2 0\nf 1 2 3\n'


def robot(*parts, tag='visual'):
    """One link with these shapes."""
    return f'<robot name="r"><link name="base">{"".join(f"<{tag}>{each}</{tag}>" for each in parts)}</link></robot>'


def mesh(name, more=''):
    return f'<geometry><mesh filename="{name}" {more}/></geometry>'


def with_pictures(scenario):
    simulator, (keyframes, _) = Simulator(scenario), synthetic.keyframes(scenario, views=8, points=10)
    grey = cv2.imencode('.jpg', np.full((240, 320), 100, np.uint8))[1].tobytes()
    answer = replace(simulator.answer(), robot_description=simulator.world.description)
    return simulator, answer, [replace(each, tracks=replace(each.tracks, preview=grey)) for each in keyframes]


def test_with_the_true_result_every_link_is_where_the_simulator_had_it():
    errors = {'joint_offset': 2.0, 'joint_gain': 0.04, 'link_error_mm': 3.0, 'link_error_deg': 0.5}
    simulator, answer, keyframes = with_pictures(replace(BARE, latency=0.15, clock_offset=37.0, **errors))
    view, arm = keyframes[5], simulator.world.arm
    true = rigid.invert(simulator.truth) @ arm.links(simulator.times[simulator.stamps == view.tracks.stamp])[0, 1:]

    def worst(result):
        links = ArmDrawing(result, answer.robot_description).links(reported_at(result, view))
        return np.abs(np.array([links[joint.child] for joint in arm.chain.joints]) - true).max()

    assert worst(answer) < 1e-4
    for key in ('joint_offsets', 'joint_gains', 'link_corrections'):
        assert worst(from_dict({**to_dict(answer), key: None})) > 0.003
    assert worst(replace(answer, time_offset=37.0)) > 0.003


def test_an_outline_is_the_edge_of_the_shape_through_a_distorting_lens():
    centre, radius = np.array([0.4, 0.2, 1.0]), 0.15
    description = robot('<origin xyz="0.4 0.2 1"/><geometry><sphere radius="0.15"/></geometry>')
    drawing = ArmDrawing(AT_ORIGIN, description)
    [curve] = drawing.outline(drawing.links({}), LENS)
    angles = np.arccos(LENS.rays(curve) @ centre / np.linalg.norm(centre))
    errors = LENS.focal * (angles - np.arcsin(radius / np.linalg.norm(centre)))
    assert np.abs(errors).max() < 1.2
    assert abs(errors.mean()) < 0.4


def test_a_shape_that_leaves_the_image_is_whole_and_one_behind_the_camera_is_not_drawn():
    bar = '<origin xyz="0 0 {}" rpy="0 1.5707963 0"/><geometry><cylinder radius="0.05" length="9"/></geometry>'
    black = np.zeros((480, 640, 3), np.uint8)
    ahead, behind = (ArmDrawing(AT_ORIGIN, robot(bar.format(z))).draw(black, {}, LENS)[:, :, 2] for z in (1, -1))
    assert np.ptp(ahead[240]) == 0 < ahead[240, 0] < 60
    assert np.flatnonzero(ahead[:, 320])[[0, -1]] == pytest.approx([214.5, 264.5], abs=2)
    assert not behind.any()


def test_an_arm_with_no_shapes_is_drawn_as_a_skeleton_on_the_rendered_one():
    simulator, answer, keyframes = with_pictures(replace(BARE, intrinsics='none', seed=2, flat=True))
    drawn = overlay(answer, answer.robot_description, keyframes, count=3)
    assert (len(drawn.pictures), drawn.outlined, drawn.note) == (3, False, '')
    for view, jpeg in drawn.pictures:
        picture = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR).astype(int)
        rows, columns = np.nonzero(picture[:, :, 2] - picture[:, :, 0] > 120)
        index = int(np.flatnonzero(simulator.stamps == keyframes[view].tracks.stamp)[0])
        joints = simulator.world.arm.frames(simulator.times[[index]])[0][0, :, :3, 3]
        pixels = simulator.optics.pixels(rigid.apply(rigid.invert(simulator.truth), joints))
        assert np.hypot(columns - pixels[:, :1], rows - pixels[:, 1:]).min(axis=1).max() < 1
        assert np.mean(simulator.frame(index).image[rows, columns] > 100) > 0.9  # the arm is paler than the table


def test_the_report_shows_it_only_where_it_can_be_drawn():
    _, answer, keyframes = with_pictures(BARE)
    nothing = Observations(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)), np.zeros(0))
    evidence = Evidence(tuple(keyframes), np.zeros((8, 4, 4)), np.zeros((0, 3)), nothing, np.zeros((0, 2)), 0.1, (0, 0))
    assert render(answer, evidence).count('<img') == 6
    assert render(replace(answer, parent_frame='left/base_link'), evidence).count('<img') == 6
    lost = answer.robot_description.replace('"forearm"/>', f'"forearm"><visual>{mesh("&lt;b.stl")}</visual></link>', 1)
    assert 'The mesh &lt;b.stl was not found' in render(replace(answer, robot_description=lost), evidence)
    for changes in ({'robot_description': ''}, {'parent_frame': 'map'}, {'mount': 'eye_in_hand'}, {'transform': None}):
        assert '<img' not in render(replace(answer, **changes), evidence)
    assert overlay(answer, answer.robot_description, [replace(each, joints=None) for each in keyframes]) is None


def test_a_finger_is_drawn_only_if_the_joint_that_drives_it_is_reported():
    slide = '<joint name="{0}" type="prismatic"><parent link="base"/><child link="{0}"/>{1}</joint><link name="{0}"/>'
    fingers = slide.format('left', '') + slide.format('right', '<mimic joint="left" multiplier="-1"/>')
    drawing = ArmDrawing(AT_ORIGIN, f'<robot name="r"><link name="base"/>{fingers}</robot>')
    assert list(drawing.links({})) == ['base']
    assert drawing.links({'left': 0.02})['right'][0, 3] == -0.02
    broken = f'<robot name="r"><link name="base"/>{fingers}</robot>'.replace('joint="left"', 'joint="absent"')
    assert list(ArmDrawing(AT_ORIGIN, broken).links({'left': 0.02})) == ['base', 'left']


@pytest.mark.parametrize(
    ('name', 'place', 'variable'),
    [
        ('a.obj', 'src/arm/urdf', ''),
        ('../meshes/a.obj', 'src/arm/meshes', ''),
        ('file://{}/else%20where/a.obj', 'else where', ''),
        ('package://arm/meshes/a.obj', 'src/arm/meshes', ''),
        ('package://hand/meshes/a.obj', 'src/hand/meshes', ''),
        ('package://renamed/meshes/a.obj', 'src/arm/meshes', ''),
        ('package://hand/a.obj', 'install/share/hand', 'AMENT_PREFIX_PATH'),
        ('package://hand/a.obj', 'install/hand', 'ROS_PACKAGE_PATH'),
    ],
)
def test_a_mesh_is_found_scaled_and_placed(tmp_path, monkeypatch, name, place, variable):
    pytest.importorskip('trimesh')
    for folder in (place, 'src/arm/urdf'):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    (tmp_path / place / 'a.obj').write_text(TRIANGLE)
    if variable:
        monkeypatch.setenv(variable, f'/absent:{tmp_path / "install"}')
    part = '<origin xyz="0 0 1" rpy="0 0 1.5707963268"/>' + mesh(name.format(tmp_path), 'scale="2 3 1"')
    shapes = read_shapes(robot(part), ['', tmp_path / 'src/arm/urdf/robot.urdf'])
    assert np.allclose(shapes.triangles['base'], [[[0, 0, 1], [0, 2, 1], [-6, 0, 1]]])


def test_a_collada_file_has_its_unit_and_its_nodes_pose_but_not_its_up_axis(tmp_path):
    pytest.importorskip('trimesh')
    pytest.importorskip('collada')
    (tmp_path / 'a.DAE').write_text("""<?xml version="1.0"?>
<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
<asset><unit name="millimeter" meter="0.001"/><up_axis>Y_UP</up_axis></asset>
<library_geometries><geometry id="g"><mesh>
  <source id="s"><float_array id="f" count="9">0 0 0 100 0 0 0 200 0</float_array>
    <technique_common><accessor source="#f" count="3" stride="3">
      <param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
    </accessor></technique_common></source>
  <vertices id="v"><input semantic="POSITION" source="#s"/></vertices>
  <triangles count="1"><input semantic="VERTEX" source="#v" offset="0"/><p>0 1 2</p></triangles>
</mesh></geometry></library_geometries>
<library_visual_scenes><visual_scene id="w">
  <node id="n"><translate>0 0 50</translate><instance_geometry url="#g"/></node>
</visual_scene></library_visual_scenes>
<scene><instance_visual_scene url="#w"/></scene></COLLADA>""")
    triangles = read_shapes(robot(mesh('a.DAE')), [tmp_path]).triangles['base']
    assert np.allclose(triangles, [[[0, 0, 0.05], [0.1, 0, 0.05], [0, 0.2, 0.05]]])


def test_a_fine_mesh_is_thinned_and_keeps_its_shape(tmp_path):
    pytest.importorskip('trimesh').creation.icosphere(6, 0.1).export(tmp_path / 'a.stl')
    triangles = read_shapes(robot(mesh('a.stl')), [tmp_path]).triangles['base']
    assert len(triangles) < 20000
    assert np.linalg.norm(triangles, axis=2) == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize(
    ('part', 'words'),
    [
        (mesh('package://absent/b.stl'), 'was not found'),
        (mesh('damaged.stl'), 'damaged'),
        (mesh('a.3ds'), 'not in a format'),
        ('<geometry><box size="1 nan 1"/></geometry>', 'cannot be read'),
        ('<geometry><capsule radius="1"/></geometry>', 'not drawn'),
        ('', 'no shape'),
    ],
)
def test_a_shape_that_cannot_be_used_is_named_or_gives_way_to_the_collision_shape(tmp_path, part, words):
    pytest.importorskip('trimesh')
    (tmp_path / 'damaged.stl').write_bytes(bytes(range(200)))
    assert words in read_shapes(robot(part), [tmp_path]).lacking['base']
    box = '<collision><geometry><box size="1 2 3"/></geometry></collision></link>'
    shapes = read_shapes(robot(part).replace('</link>', box), [tmp_path])
    assert (np.ptp(shapes.triangles['base'], axis=(0, 1)).tolist(), shapes.lacking) == ([1, 2, 3], {})


def test_without_the_library_it_says_how_to_install_it(tmp_path, monkeypatch):
    (tmp_path / 'a.obj').write_text(TRIANGLE)
    monkeypatch.setitem(sys.modules, 'trimesh', None)
    assert 'pycollada' in read_shapes(robot(mesh('a.obj')), [tmp_path]).lacking['base']
