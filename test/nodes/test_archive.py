"""The note that a calibration is stale, as a publisher of any copy of it sees that."""

import pytest

from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import write_result
from handeye_ros.nodes.publishing.archive import Archive
from handeye_ros.settings.nodes import NodeSettings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator


@pytest.mark.parametrize('file', ['handeye/wrist/result.json', 'config/copy.json', 'config/wrist.calib'])
def test_a_result_file_is_stale_wherever_it_lies_and_the_camera_is_named(tmp_path, monkeypatch, file):
    monkeypatch.setenv('ROS_HOME', str(tmp_path))
    result, path = Simulator(Scenario()).answer(), tmp_path / file
    write_result(result, path)
    if path.suffix == '.calib':
        path.write_text(export(result, 'easy_handeye2'))
    calibrator, publisher = Archive(NodeSettings('wrist')), Archive(NodeSettings(result_file=str(path)))
    assert publisher.staleness(publisher.read(), on_disk=True) is None

    calibrator.mark_stale(result, 'left_optical', 'The camera has moved.')
    alarm = publisher.staleness(publisher.read(), on_disk=True)
    assert (alarm.code, alarm.figures) == ('calibration_stale', {'camera': 'left_optical'})
    assert 'left_optical' in alarm.text
    assert publisher.staleness(Simulator(Scenario(seed=1)).answer(), on_disk=True) is None
    calibrator.mark_right(result)
    assert publisher.staleness(publisher.read(), on_disk=True) is None
