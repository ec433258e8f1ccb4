"""The real recordings, the selection for the oldest stack, and the account of what was skipped."""

import os
import signal
from collections import Counter
from pathlib import Path

import pytest

SHARED = Path(os.environ.get('HANDEYE_SHARED', Path(__file__).resolve().parents[2] / 'shared'))
HAS_RECORDINGS = (SHARED / 'data').is_dir()
#: These files test statistics or a browser, many times over the same calls, so --versions takes one test of each.
ONE_IS_ENOUGH = {
    *('test_tracking_guided', 'test_simulation_work', 'test_poses_moves', 'test_poses_arm', 'test_joint_gains'),
    *('test_refinement', 'test_earned', 'test_moved_mount', 'test_poses_solve', 'test_poses_remedies'),
    *('test_simulation_cell', 'test_formats_any_bytes', 'test_report_browser', 'test_web_page', 'test_web_exports'),
}


@pytest.fixture(scope='session')
def shared():
    """The folder of real recordings, which cannot be part of this repository."""
    if not HAS_RECORDINGS:
        pytest.skip(f'no real recordings at {SHARED}: set HANDEYE_SHARED')
    return SHARED


def pytest_addoption(parser):
    parser.addoption('--versions', action='store_true', help='Run only what can depend on the versions of libraries.')


def pytest_collection_modifyitems(config, items):
    for item in items:
        if 'shared' in item.fixturenames:
            item.add_marker('real')
    items.sort(key=lambda item: 'cell' not in item.fixturenames)  # these wait much, so they must not be left for last
    if config.getoption('versions'):
        chosen = _that_depend_on_versions(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
        items[:] = [item for item in items if item in chosen]


def _that_depend_on_versions(items):
    """Those so marked, and the first case of every other test that needs neither nodes nor real recordings."""
    firsts = {}
    for item in items:
        if not {'cell', 'shared'} & set(item.fixturenames):
            firsts.setdefault((item.path, item.path.stem in ONE_IS_ENOUGH or item.originalname), item)
    return {*firsts.values(), *(item for item in items if item.get_closest_marker('versions'))}


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if HAS_RECORDINGS and item.get_closest_marker('real') and not hasattr(report, 'wasxfail'):
        _fail_a_skip_under_ci(report, 'the real recordings are here')


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    _fail_a_skip_under_ci((yield).get_result(), 'a whole file may not be')


def _fail_a_skip_under_ci(report, why_not):
    if report.skipped and os.environ.get('CI'):
        report.outcome, report.longrepr = 'failed', f'{report.longrepr[2]}, but {why_not}'


def pytest_terminal_summary(terminalreporter):
    stats, write = terminalreporter.stats, terminalreporter.write_line
    ran = sum(
        'real' in report.keywords for outcome in ('passed', 'failed', 'xfailed') for report in stats.get(outcome, ())
    )
    reasons = Counter(report.longrepr[2].removeprefix('Skipped: ') for report in stats.get('skipped', ()))
    write(f'{ran} tests ran on real recordings, and {sum(reasons.values())} tests skipped.')
    for reason, count in reasons.most_common():
        write(f'  {count} skipped: {reason}')


@pytest.fixture(autouse=True, scope='session')
def _ctrl_c_reaches_children():
    """A shell starts background jobs with SIGINT ignored, and the programs that tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
