"""These tests run the nodes as real processes on real DDS."""

import importlib.util
import os

import pytest

HAS_ROS = all(importlib.util.find_spec(name) for name in ('rclpy', 'sensor_msgs', 'tf2_msgs'))
collect_ignore_glob = [] if HAS_ROS else ['test_nodes_*.py']


@pytest.fixture
def require():
    """Skip, saying why, unless a condition holds. Under CI a skipped ROS test is a failure."""

    def check(condition, reason):
        if not condition:
            (pytest.fail if os.environ.get('CI') else pytest.skip)(reason)

    return check


@pytest.fixture
def has_ros():
    return HAS_ROS


@pytest.fixture
def cell(tmp_path):
    """An empty robot cell. Afterwards, every node must leave cleanly on Ctrl-C, having logged no traceback."""
    from cell import Cell

    with Cell(tmp_path, forked=True) as cell:
        yield cell
        unclean = cell.stop()
        print(cell.logs())
        assert not unclean
        assert 'Traceback' not in cell.logs()
