"""Imports point toward the model, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / 'handeye_ros'
#: Each part may import only those before it.
LAYERS = [
    *('findings', 'errors', 'parallel', 'process', 'model', 'settings', 'optimize', 'unknowns', 'factors', 'tracking'),
    'collection',
    *('initialize', 'analysis', 'calibration', 'guidance', 'formats', 'report', 'offline'),
    *('simulation', 'cli', 'nodes', '__init__', '__main__'),
]
ROS = {'rclpy', 'rcl_interfaces', 'cv_bridge', 'tf2_ros'}


def imports_of(part):
    """Each name that a part's files import, in functions too, as its pieces and its place."""
    for path in [*(PACKAGE / part).rglob('*.py'), *PACKAGE.glob(f'{part}.py')]:
        for node in ast.walk(ast.parse(path.read_text(encoding='utf-8'))):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                assert not getattr(node, 'level', 0), f'{path}: a relative import would escape this test'
                prefix = f'{node.module}.' if isinstance(node, ast.ImportFrom) else ''
                yield from (((prefix + alias.name).split('.'), f'{path.name}:{node.lineno}') for alias in node.names)


def test_every_part_has_a_place():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix('.py') for path in PACKAGE.rglob('*.py')} == set(LAYERS)


@pytest.mark.parametrize('part', LAYERS)
def test_no_import_points_up(part):
    above = LAYERS[LAYERS.index(part) + 1 :]
    assert [place for name, place in imports_of(part) if name[0] == PACKAGE.name and {*name[1:2]} & {*above}] == []


@pytest.mark.parametrize('part', [part for part in LAYERS if part != 'nodes'])
def test_only_the_nodes_know_ros(part):
    assert [place for name, place in imports_of(part) if name[0] in ROS or name[0].endswith(('_msgs', '_srvs'))] == []
