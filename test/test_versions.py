"""Every name that the package takes from NumPy, SciPy, OpenCV and aiohttp exists in the installed version.

.ci/run runs only a part of the tests on the oldest stack, and this reaches the branches that those do not.
"""

import ast
import importlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / 'handeye_ros'
LIBRARIES = ('numpy', 'scipy', 'cv2', 'aiohttp')
#: The code asks whether these are there.
OPTIONAL = ('cv2.aruco',)


def names_in(path):
    nodes, imported = list(ast.walk(ast.parse(path.read_text(encoding='utf-8')))), {}
    for node in nodes:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f'{node.module}.' if isinstance(node, ast.ImportFrom) else ''
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    yield from imported.values()
    for node in nodes:
        first, *rest = ast.unparse(node).split('.') if isinstance(node, ast.Attribute) else ['']
        if first in imported and all(map(str.isidentifier, rest)):
            yield '.'.join([imported[first], *rest])


def exists(name):
    first, *rest = name.split('.')
    found = importlib.import_module(first)
    for part in rest:
        try:
            found = (
                getattr(found, part) if hasattr(found, part) else importlib.import_module(f'{found.__name__}.{part}')
            )
        except ImportError:
            return False
    return True


def test_every_name_from_a_library_exists():
    names = {name for path in PACKAGE.rglob('*.py') for name in names_in(path) if name.split('.')[0] in LIBRARIES}
    assert {'numpy.linalg.solve', 'cv2.resize', 'aiohttp.web.Application'} < names
    assert not exists('numpy.linalg.no_such_name')
    assert sorted(name for name in names if not name.startswith(OPTIONAL) and not exists(name)) == []
