from handeye_ros.nodes.calibrating.recent_motion import PAUSE, SPAN, VIEWS, latest_motion
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario


def test_verify_takes_only_the_end_of_the_current_motion():
    keyframes, _ = synthetic.keyframes(Scenario(duration=60.0), views=60, points=30)
    keys = [round(1000 * keyframe.tracks.stamp) for keyframe in keyframes]
    now = keys[-1] / 1000
    chosen = latest_motion(keys, keyframes, now)
    assert chosen == [keyframe for keyframe in keyframes if keyframes[-1].tracks.stamp - keyframe.tracks.stamp <= SPAN]
    assert len(latest_motion(keys[::3], keyframes[::3], now)) == VIEWS
    assert latest_motion(keys, keyframes, now + 2 * PAUSE) == []
    yesterday = [key - 86_400_000 for key in keys[:-5]]
    assert latest_motion([*yesterday, *keys[-5:]], keyframes, now) == keyframes[-5:]
