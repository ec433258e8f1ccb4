import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.images import decode_compressed, decode_raw
from handeye_ros.formats.common.topic_names import is_rectified
from handeye_ros.formats.intrinsics import lens_from_camera_info, read_camera_info
from handeye_ros.model.lens import Lens

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), dtype=np.uint8)
ORANGE = {'r': 250, 'g': 120, 'b': 10, 'a': 255}
ORANGE_AS_GREY = 0.299 * 250 + 0.587 * 120 + 0.114 * 10


def decode(pixels, encoding, padding=0, big=False):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    padded = np.pad(rows, ((0, 0), (0, padding)), constant_values=77)
    return decode_raw(padded.tobytes(), *pixels.shape[:2], padded.shape[1], encoding, big)


@pytest.mark.parametrize('padding', [0, 3])
@pytest.mark.parametrize('order', ['rgb', 'bgr', 'rgba', 'bgra'])
def test_colour_channels_get_their_own_weights(order, padding):
    pixels = np.full((6, 8, len(order)), [ORANGE[name] for name in order], np.uint8)
    assert np.allclose(decode(pixels, f'{order}8', padding), ORANGE_AS_GREY, atol=1)
    assert np.allclose(decode(pixels * np.uint16(257), f'{order}16', padding), ORANGE_AS_GREY, atol=1)


@pytest.mark.parametrize('pattern', ['rggb', 'bggr', 'gbrg', 'grbg'])
def test_bayer_patterns_are_named_as_ros_names_them(pattern):
    mosaic = np.tile(np.array([ORANGE[name] for name in pattern], np.uint8).reshape(2, 2), (4, 4))
    assert np.allclose(decode(mosaic, f'bayer_{pattern}8', 2), ORANGE_AS_GREY, atol=1)
    packed = cv2.imencode('.png', mosaic)[1]
    assert np.allclose(decode_compressed(packed, f'bayer_{pattern}8; png compressed '), ORANGE_AS_GREY, atol=1)


@pytest.mark.parametrize(('encoding', 'luma'), [('yuv422', 1), ('uyvy', 1), ('yuv422_yuy2', 0), ('yuyv', 0)])
def test_both_yuv_orders(encoding, luma):
    pixels = np.full((6, 8, 2), 128, np.uint8)
    pixels[..., luma] = GREY
    assert np.array_equal(decode(pixels, encoding, 4), GREY)


@pytest.mark.parametrize('bits', [8, 10, 12, 16])
@pytest.mark.parametrize('big', [False, True])
def test_mono16_keeps_its_contrast_whatever_bits_the_sensor_fills(bits, big):
    pixels = (GREY.astype(int) << (bits - 8)) + (1 << (bits - 8)) - 1
    assert np.array_equal(decode(pixels.astype('>u2' if big else '<u2'), 'mono16', 1, big), GREY)


def test_png_and_jpeg():
    assert np.array_equal(decode_compressed(cv2.imencode('.png', GREY)[1].tobytes(), 'png'), GREY)
    jpeg = cv2.imencode('.jpg', np.full((16, 16, 3), [10, 120, 250], np.uint8))[1]
    assert np.allclose(decode_compressed(jpeg, 'rgb8; jpeg compressed bgr8'), ORANGE_AS_GREY, atol=2)


def test_depth_unknown_short_and_huge_images_are_refused():
    with pytest.raises(HandEyeError, match=r'depth images \(32FC1\)'):
        decode(GREY.astype(np.float32), '32FC1')
    with pytest.raises(HandEyeError, match='depth images'):
        decode_compressed(b'', '16UC1; compressedDepth png')
    with pytest.raises(HandEyeError, match="'h264' is not supported"):
        decode(GREY, 'h264')
    with pytest.raises(HandEyeError, match='cannot be 8x6 rgb8'):
        decode(GREY, 'rgb8')
    png = cv2.imencode('.png', GREY)[1].tobytes()
    with pytest.raises(HandEyeError, match='30000x30000 is past the limit'):
        decode_compressed(png[:16] + struct.pack('>II', 30000, 30000) + png[24:])


def message(**changes):
    fields = {
        'width': 1280,
        'height': 960,
        'distortion_model': 'plumb_bob',
        'd': [0.1, -0.2, 0, 0, 0],
        'k': [1000, 0, 639.5, 0, 1010, 479.5, 0, 0, 1],
        'p': [900, 0, 630, 0, 0, 910, 470, 0, 0, 0, 1, 0],
        'binning_x': 0,
        'binning_y': 0,
        'roi': SimpleNamespace(x_offset=0, y_offset=0, width=0, height=0),
    }
    return SimpleNamespace(**fields | changes)


def test_binning_keeps_the_centre_and_a_region_of_interest_shifts_it():
    binned = lens_from_camera_info(message(binning_x=2, binning_y=2), 640, 480, False)
    assert (binned.fx, binned.fy, binned.cx, binned.cy) == (500, 505, 319.5, 239.5)
    roi = SimpleNamespace(x_offset=100, y_offset=40, width=600, height=400)
    cropped = lens_from_camera_info(message(roi=roi), 600, 400, False)
    assert (cropped.fx, cropped.cx, cropped.cy) == (1000, 539.5, 439.5)


def test_rectified_images_use_p_and_no_distortion():
    assert lens_from_camera_info(message(), 1280, 960, True) == Lens(1280, 960, 900, 910, 630, 470)
    assert is_rectified('auto', '/cam/image_rect_color/compressed')
    assert not is_rectified('auto', '/cam/image_raw')
    assert not is_rectified('no', '/cam/image_rect_raw')


def test_camera_info_that_is_empty_or_for_another_size_is_refused():
    with pytest.raises(HandEyeError, match='not calibrated'):
        lens_from_camera_info(message(width=0, height=0, k=[0] * 9, d=[], distortion_model=''), 640, 480, False)
    with pytest.raises(HandEyeError, match='for 1280x960 images, but the images are 640x480'):
        lens_from_camera_info(message(), 640, 480, False)


K, D = '[500, 0, 320, 0, 510, 240, 0, 0, 1]', '[0.1, -2e-1, 0.01, 0.02, 0.]'
INTRINSICS = {
    'ROS': f'image_width: 640\nimage_height: 480\ncamera_matrix: {{rows: 3, cols: 3, data: {K}}}\n'
    f'distortion_model: plumb_bob\ndistortion_coefficients: {{rows: 1, cols: 5, data: {D}}}',
    'OpenCV': f'%YAML:1.0\n---\nK: !!opencv-matrix\n   dt: d\n   data: {K}\ndistCoeffs: !!opencv-matrix\n   data: {D}',
    'echoed': f'header: {{frame_id: cam}}\nheight: 480\nwidth: 640\nd: {D}\nk: {K}\nroi: {{width: 0}}\n---\n',
    'Kalibr': 'cam0:\n  intrinsics: [500, 510, 320, 240]\n  distortion_model: radtan\n'
    '  distortion_coeffs: [0.1, -0.2, 0.01, 0.02]\n  resolution: [640, 480]',
    'by name': '{"fx": 500, "fy": 510, "cx": 320, "cy": 240, "k1": 0.1, "k2": -0.2, "p1": 0.01, "p2": 0.02}',
    'by columns': f'mtx: [[500, 0, 0], [0, 510, 0], [320, 240, 1]]\ndist: [{D}]',
}


@pytest.mark.parametrize('name', INTRINSICS)
@pytest.mark.parametrize('saved', [str.encode, lambda text: text.upper().replace('\n', '\r\n').encode('utf-16')])
def test_every_spelling_of_intrinsics(tmp_path, name, saved):
    (tmp_path / 'lens.yaml').write_bytes(saved(INTRINSICS[name]))
    lens = read_camera_info(tmp_path / 'lens.yaml').lens(640, 480, False)
    assert lens == Lens(640, 480, 500, 510, 320, 240, 'plumb_bob', (0.1, -0.2, 0.01, 0.02))


@pytest.mark.parametrize(
    ('text', 'sentence'),
    [
        (f'k: {K}\nd: [0.1, 0.1, 0.1, 0.1]', 'fit two models'),
        (f'left: {{k: {K}}}\nright: {{k: {K.replace("5", "6")}}}', r'several cameras \(left.k, right.k\)'),
        (f'k: {K}\nk: [1, 0, 0, 0, 1, 0, 0, 0, 1]', 'two values'),
        (f'k: {K}\ndistortion_terms_of_mine: {{a: 0.1}}', 'no distortion_coefficients'),
        ('k: [500,5, 0, 320, 0, 510, 240, 0, 0, 1]', 'has 10 numbers'),
        ('k: [1000, 0, 640, 0, 1000, 480, 0, 0, 1]', 'state no image size'),
        ('name: camera', 'holds no camera_matrix'),
    ],
)
def test_ambiguous_intrinsics_are_refused(tmp_path, text, sentence):
    (tmp_path / 'lens.yaml').write_text(text)
    with pytest.raises(HandEyeError, match=sentence):
        read_camera_info(tmp_path / 'lens.yaml').lens(640, 480, False)


def test_real_opencv_intrinsics_equal_the_clean_ones(shared):
    clean = read_camera_info(shared / 'data/images/workshop/camera_info.yaml').lens(1920, 1080, False)
    spelled = read_camera_info(shared / 'data/pose_spellings/workshop/color_intrinsics.yaml').lens(1920, 1080, False)
    assert np.allclose([*spelled.parameters, *spelled.distortion], [*clean.parameters, *clean.distortion], atol=1e-7)
