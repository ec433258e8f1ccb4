import pytest
from launch_reader import launched

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.nodes.demo import sandbox
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import SECOND_CAMERAS, Scenario
from handeye_ros.simulation.simulator import Simulator


def test_the_tracker_is_told_of_every_camera_that_the_simulator_plays():
    for second, fixed in zip(SECOND_CAMERAS, (True, False, True, False), strict=True):
        started = launched('demo.launch.xml', second_camera=second, fixed_camera=fixed, duration=0.1)
        nodes = {node: parameters for node, _, parameters in started}
        told = cameras_of(Settings(**{name: nodes['tracker'][name] for name in ('image_topic', 'other_camera')}))
        played = Simulator(Scenario(**nodes['simulator'])).cameras
        assert len(played) == 1 + (second != 'none') + fixed
        assert [(each.source, each.settings.mount) for each in told] == [
            (each.image_topic, each.scenario.mount) for each in played
        ]


@pytest.mark.parametrize('file', ['demo.launch.xml', 'replay.launch.xml'])
@pytest.mark.parametrize('middleware, kept', [('rmw_cyclonedds_cpp', True), ('rmw_zenoh_cpp', False)])
def test_a_users_ways_to_other_computers_are_closed(file, middleware, kept):
    assert {'CYCLONEDDS_URI', 'ZENOH_CONFIG_OVERRIDE'} < set(sandbox.WAYS_OUT)
    environment = dict.fromkeys(sandbox.WAYS_OUT, 'mine') | {'RMW_IMPLEMENTATION': middleware, 'ROS_DISTRO': 'jazzy'}
    launched(file, environment, bag='any')
    assert not set(environment) & set(sandbox.WAYS_OUT)
    assert ('RMW_IMPLEMENTATION' in environment) == kept
    assert (environment['ROS_DOMAIN_ID'], environment['ROS_AUTOMATIC_DISCOVERY_RANGE']) == ('87', 'LOCALHOST')
