"""What drivers and image_transport name their topics, for bags and for the nodes."""

from __future__ import annotations

#: The endings of the transports that are read, the lossless first.
IMAGE_TRANSPORTS = ('', '/zstd', '/compressed')
DEPTH_TRANSPORTS = ('', '/compressedDepth', '/zstd', '/compressed')

_DEPTH_NAMES = (
    *('depth_registered/image_rect', 'depth_registered/image_raw', 'depth/depth_registered', 'depth/image_rect_raw'),
    *('depth/image_rect', 'depth/image_raw', 'depth/image', 'depth_image', 'depth'),
)


def base_topic(topic: str) -> str:
    """An image topic without its transport."""
    base, slash, last = topic.rpartition('/')
    return base if base and slash + last in DEPTH_TRANSPORTS else topic


def info_beside(image_topic: str) -> str:
    """The CameraInfo topic of an image topic."""
    return f'{base_topic(image_topic).rpartition("/")[0]}/camera_info'


def is_rectified(choice: str, topic: str) -> bool:
    """What the setting `rectified` means for this image topic, which may be image_rect or, on a ZED, rect/image."""
    named = any(part == 'rect' or part.startswith('image_rect') for part in topic.split('/'))
    return choice == 'yes' or (choice == 'auto' and named)


def depth_topics(image_topic: str) -> list[str]:
    """The usual names of the depth beside an image topic, best first. `misalignment` must still be asked."""
    beside = base_topic(image_topic).rpartition('/')[0]
    device, _, stream = beside.rpartition('/')
    names = [f'{device}/aligned_depth_to_{stream}/image_raw']
    names += [f'{device}/depth_to_{stream}/image_raw'] * (stream != 'color')  # on an Orbbec that is a coloured overlay
    names += [f'{place}/{name}' for place in (beside, device) for name in _DEPTH_NAMES]
    names += [f'{device}/stereo/image_raw']
    names += [f'{device.rsplit("/", 2)[0]}/depth/depth_registered'] * (stream == 'rect')  # a ZED's rgb/color/rect/image
    return [name + transport for name in names for transport in DEPTH_TRANSPORTS]
