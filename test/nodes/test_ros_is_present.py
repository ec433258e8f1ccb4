def test_ros_can_be_imported(require, has_ros):
    require(has_ros, 'ROS 2 cannot be imported, so no node is tested: source it, or run scripts/test')
    from tf2_msgs.msg import TFMessage

    assert not TFMessage().transforms
