"""Settings that name the robot and the camera."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class RigSettings:
    """Frames, topics and the mount."""

    base_frame: str = setting('base_link', "The robot's base frame.")
    effector_frame: str = setting('tool0', "The robot's effector frame.")
    mount: str = setting(
        'eye_in_hand', 'Whether the camera rides on the arm or stands still.', choices=('eye_in_hand', 'eye_to_hand')
    )
    image_topic: str = setting('', 'The Image or CompressedImage topic. Empty: the only one there is.')
    camera_info_topic: str = setting('', 'The CameraInfo topic. Empty: beside the image topic.')
    camera_frame: str = setting('', "The camera's optical frame. Empty: the images' frame_id.")
    rectified: str = setting(
        'auto',
        "Whether the images are rectified, so that CameraInfo's P applies and not K and D. "
        'auto: as the images show, else if the topic is named image_rect.',
        choices=('auto', 'yes', 'no'),
    )
    depth: str = setting(
        '', 'A topic or folder of depth that is aligned to the images, or none. Empty: found beside the images.'
    )
    other_camera: str = setting(
        '',
        "Further cameras, separated by commas: each an image topic, a folder or a data set's key, "
        'with =eye_to_hand after a fixed one.',
    )

    @property
    def parent_frame(self) -> str:
        """The robot frame that the camera is fixed to."""
        return self.effector_frame if self.mount == 'eye_in_hand' else self.base_frame
