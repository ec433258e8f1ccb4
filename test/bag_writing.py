"""Small bags for the tests, written by rosbags, which shares no code with our readers of containers."""

import numpy as np
import pytest

pytest.importorskip('rosbags')  # apt has none, so `colcon test` goes without

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from handeye_ros.model import rigid

START = 1_700_000_000.0
SIZE = (64, 48)


def arm_pose(time):
    """base_from_effector, some seconds into the recording."""
    return rigid.make(rigid.exp([0.3 * np.sin(time), 0.2 * np.sin(2 * time), 0.1 * time]), [0.5, 0.1 * time, 0.4])


def picture(index):
    return np.random.default_rng(index).integers(0, 256, SIZE[::-1], dtype=np.uint8)


class Messages:
    """A list of messages in the making. Times are seconds after START."""

    def __init__(self, ros1=False):
        self.ros1, self.items = ros1, []
        self.store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        if 'tf2_msgs/msg/TFMessage' not in self.store.types:
            text = 'geometry_msgs/TransformStamped[] transforms'
            self.store.register(get_types_from_msg(text, 'tf2_msgs/msg/TFMessage'))

    def new(self, name, *fields):
        return self.store.types[name.replace('/', '/msg/')](*fields)

    def header(self, time, frame):
        stamp = self.new('builtin_interfaces/Time', *divmod(_nanoseconds(time), 10**9))
        return self.new('std_msgs/Header', *[0] * self.ros1, stamp, frame)

    def tf(self, time, parent, child, pose, topic='/tf'):
        shift = self.new('geometry_msgs/Vector3', *pose[:3, 3])
        both = self.new('geometry_msgs/Transform', shift, self.new('geometry_msgs/Quaternion', *rigid.quaternion(pose)))
        stamped = self.new('geometry_msgs/TransformStamped', self.header(time, parent), child, both)
        self.items.append((time, topic, self.new('tf2_msgs/TFMessage', [stamped])))

    def static(self, parent, child, pose=None):
        self.tf(0.0, parent, child, np.eye(4) if pose is None else pose, '/tf_static')

    def pose(self, time, topic, pose, child=None):
        """A PoseStamped, or with a child frame an Odometry."""
        point = self.new('geometry_msgs/Point', *pose[:3, 3])
        both = self.new('geometry_msgs/Pose', point, self.new('geometry_msgs/Quaternion', *rigid.quaternion(pose)))
        if child is None:
            message = self.new('geometry_msgs/PoseStamped', self.header(time, 'world'), both)
        else:
            zero = self.new('geometry_msgs/Vector3', 0.0, 0.0, 0.0)
            twist = self.new(
                'geometry_msgs/TwistWithCovariance', self.new('geometry_msgs/Twist', zero, zero), np.zeros(36)
            )
            uncertain = self.new('geometry_msgs/PoseWithCovariance', both, np.zeros(36))
            message = self.new('nav_msgs/Odometry', self.header(time, 'world'), child, uncertain, twist)
        self.items.append((time, topic, message))

    def image(self, time, pixels, topic='/camera/image_raw', encoding='mono8', stamp=None, frame='optical'):
        header = self.header(time if stamp is None else stamp, frame)
        fields = (*pixels.shape[:2], encoding, 0, pixels[0].nbytes, pixels.view(np.uint8).ravel())
        self.items.append((time, topic, self.new('sensor_msgs/Image', header, *fields)))

    def compressed(self, time, data, topic='/camera/image_raw/compressed', format='png'):
        message = self.new('sensor_msgs/CompressedImage', self.header(time, 'optical'), format, data.ravel())
        self.items.append((time, topic, message))

    def info(self, time, focal=50.0, topic='/camera/camera_info'):
        k = np.array([[focal, 0, 32], [0, focal, 24], [0, 0, 1]]) * bool(focal)
        matrices = (
            np.array([0.1, 0, 0, 0, 0]),
            k.ravel(),
            np.eye(3).ravel(),
            np.c_[k * [0.9, 0.9, 1], np.zeros(3)].ravel(),
        )
        roi = self.new('sensor_msgs/RegionOfInterest', 0, 0, 0, 0, False)
        fields = (self.header(time, 'optical'), *SIZE[::-1], 'plumb_bob', *matrices, 0, 0, roi)
        self.items.append((time, topic, self.new('sensor_msgs/CameraInfo', *fields)))

    def joints(self, time, positions, topic='/joint_states'):
        fields = (list(positions), np.array(list(positions.values()), float), np.zeros(0), np.zeros(0))
        self.items.append((time, topic, self.new('sensor_msgs/JointState', self.header(time, ''), *fields)))

    def description(self, text):
        self.items.append((0.0, '/robot_description', self.new('std_msgs/String', text)))

    def arm(self, seconds=2.0, base='base_link', effector='tool0'):
        for time in np.arange(0, seconds, 0.02):
            self.tf(time, base, effector, arm_pose(time))
        return self

    def camera(self, count=20, start=0.0, namespace='/camera'):
        for index in range(count):
            self.info(start + 0.1 * index, topic=f'{namespace}/camera_info')
            self.image(start + 0.1 * index, picture(index), f'{namespace}/image_raw')
        return self

    def write(self, path, storage='sqlite3', compression=None):
        """`compression` is FILE, MESSAGE or STORAGE for ROS 2, and BZ2 or LZ4 for ROS 1."""
        if self.ros1:
            writer = rosbag1.Writer(path)
            writer.chunk_threshold = 8192
            if compression:
                writer.set_compression(writer.CompressionFormat[compression])
        else:
            writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            if compression:
                writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        serialise = self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr
        connections = {}
        with writer:
            for time, topic, message in sorted(self.items, key=lambda item: item[0]):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=self.store)
                writer.write(connections[topic], _nanoseconds(time), serialise(message, message.__msgtype__))
        return path


def _nanoseconds(time):
    return int(START) * 10**9 + round(time * 1e9)
