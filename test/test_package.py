"""What colcon, pip and `ros2 launch` are given. None of this needs ROS."""

import ast
import subprocess
import sys
import zipfile
from dataclasses import fields
from pathlib import Path
from shutil import copy, copytree, ignore_patterns
from xml.etree import ElementTree

import pytest
import yaml

from handeye_ros.settings import Settings
from handeye_ros.settings.nodes import NodeSettings, WebSettings
from handeye_ros.simulation.settings import SimulatorSettings

ROOT = Path(__file__).resolve().parents[1]
DEFAULTS = {
    field.name: field.default
    for group in (SimulatorSettings, NodeSettings, WebSettings, Settings)
    for field in fields(group)
}


@pytest.fixture(scope='module')
def wheel(tmp_path_factory):
    pytest.importorskip('wheel')
    source = tmp_path_factory.mktemp('source')
    for folder in ('handeye_ros', 'launch', 'config', 'resource'):
        copytree(ROOT / folder, source / folder, ignore=ignore_patterns('__pycache__'))
    for file in ('pyproject.toml', 'setup.py', 'setup.cfg', 'package.xml', 'LICENSE'):
        copy(ROOT / file, source)
    build = [sys.executable, '-m', 'pip', 'wheel', '--no-deps', '--no-index', '--no-build-isolation', '.']
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob('*.whl'))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def text_of(wheel, ending):
    return next(data for name, data in wheel.items() if name.endswith(ending)).decode()


def test_the_wheel_holds_every_file_of_the_package_and_names_its_dependencies(wheel):
    files = {path for path in (ROOT / 'handeye_ros').rglob('*') if path.is_file() and '__pycache__' not in path.parts}
    assert {str(path.relative_to(ROOT)) for path in files} <= set(wheel)
    required = [line for line in text_of(wheel, 'METADATA').splitlines() if line.startswith('Requires-Dist')]
    assert any('opencv' in line for line in required)
    assert not any('ros-' in line or 'rclpy' in line for line in required)


def test_the_launch_files_start_executables_that_exist_with_parameters_that_exist(wheel):
    for name in ('calibrate', 'replay', 'publish', 'demo'):
        launch = ElementTree.fromstring(text_of(wheel, f'share/handeye_ros/launch/{name}.launch.xml'))
        for node in launch.iterfind('.//node[@pkg="handeye_ros"]'):
            assert f'\n{node.get("exec")} = ' in text_of(wheel, 'entry_points.txt')
            assert {parameter.get('name') for parameter in node.iterfind('param[@name]')} <= {*DEFAULTS, 'use_sim_time'}


def test_launch_arguments_and_the_parameter_file_have_the_declared_defaults():
    values = yaml.safe_load((ROOT / 'config' / 'handeye.yaml').read_text())['/**']['ros__parameters']
    for argument in ElementTree.parse(ROOT / 'launch' / 'calibrate.launch.xml').iterfind('arg'):
        if argument.get('name') in DEFAULTS and '$' not in argument.get('default'):
            values[argument.get('name')] = yaml.safe_load(argument.get('default') or "''")
    assert values == {name: DEFAULTS[name] for name in values}


def test_only_the_nodes_import_ros_and_package_xml_names_what_they_import():
    declared = {element.text for element in ElementTree.parse(ROOT / 'package.xml').iterfind('exec_depend')}
    for path in (ROOT / 'handeye_ros').rglob('*.py'):
        statements = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for each in statements if isinstance(each, ast.Import) for alias in each.names]
        names += [each.module or '' for each in statements if isinstance(each, ast.ImportFrom)]
        tops = {name.partition('.')[0] for name in names}
        ros = {top for top in tops if top in ('rclpy', 'cv_bridge') or top.endswith(('_msgs', '_srvs', '_interfaces'))}
        assert ros <= (declared if path.is_relative_to(ROOT / 'handeye_ros' / 'nodes') else set()), path


def test_every_error_is_raised_with_a_coded_finding_and_not_with_text():
    for path in (ROOT / 'handeye_ros').rglob('*.py'):
        calls = [each for each in ast.walk(ast.parse(path.read_text())) if isinstance(each, ast.Call)]
        given = [each.args[0] for each in calls if getattr(each.func, 'id', '') == 'HandEyeError']
        assert not [each.lineno for each in given if isinstance(each, (ast.Constant, ast.JoinedStr, ast.BinOp))], path


def test_a_node_without_ros_says_so_in_one_line():
    code = 'import sys; sys.modules["rclpy"] = None; from handeye_ros.nodes.main import tracker; tracker()'
    run = subprocess.run([sys.executable, '-c', code], capture_output=True, text=True)
    assert run.returncode == 1
    assert ['source its setup.bash' in line for line in run.stderr.splitlines()] == [True]
