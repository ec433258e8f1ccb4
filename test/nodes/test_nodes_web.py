"""The operator's page in headless Chromium, with the real nodes and the simulator."""

import asyncio
import base64
import re
import shutil
import socket
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import cv2
import numpy as np
import pytest
from browsing import LAPTOP, PHONE, chromium, screenshot, watched_page
from cell import BRIEF, connected, error, play_cell, rendered
from player import matrix

from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation.camera import ROOT_FRAME, ROOT_FROM_OPTICAL
from handeye_ros.simulation.recording import settings_for
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

GREEN_PIXELS = """canvas => {
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext('2d');
  copy.drawImage(canvas, 0, 0);
  const data = copy.getImageData(0, 0, canvas.width, canvas.height).data;
  return data.filter((green, at) => at % 4 == 1 && green > data[at - 1] + 60).length;
}"""


@pytest.fixture
def port(cell):
    with socket.create_server(('127.0.0.1', 0)) as free:
        return free.getsockname()[1]


def address(cell):
    return cell.wait(lambda: re.search(r'page is at (\S+)\n', cell.logs()))[1]


@pytest.mark.versions
def test_an_operator_calibrates_from_the_page(cell, port):
    cell.launch(web=True, web_port=port)
    simulator, images = rendered(**BRIEF)
    with chromium() as browser, watched_page(browser, address(cell)) as page:
        page.wait_for_selector('#checks .bad >> text=start the camera')

        arm = connected(cell, simulator, images)
        arm.play(until=15)
        page.wait_for_selector('#picture')
        while page.eval_on_selector('#picture', GREEN_PIXELS) < 100:
            assert arm.next < len(images), 'no image with tracks was shown'
            arm.play(until=arm.next + 1)
        arm.play()
        cell.wait_until_collected()

        with cell.paused('sfm'):
            page.click('#calibrate')
            page.click('#cancel')
            page.wait_for_selector('#toast >> text=cancelled')

        def published():
            return next((edge for edge in cell.static if edge.child_frame_id == ROOT_FRAME), None)

        cell.run(cell.node.sleep, 1.0)  # sooner, the next press would be taken for a double tap
        assert published() is None
        page.click('#calibrate')
        page.wait_for_selector('#verdict >> text=Calibrated')
        edge = cell.wait(published)
        mm, deg = error(edge, simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL))
        assert mm < 3 and deg < 0.3
        page.wait_for_selector('#scene')

        with page.expect_download() as download:
            page.click('#download')
        xyz = re.search('xyz="(.*?)"', Path(download.value.path()).read_text())[1]
        assert [*map(float, xyz.split())] == pytest.approx(matrix(edge.transform)[:3, 3], abs=1e-6)
        assert page.inner_text('#numbers code') == xyz
        assert page.request.get(f'{page.url}report').body() == (cell.home() / 'report.html').read_bytes()
        page.click('#verify')
        page.wait_for_selector('#notices >> text=Not confirmed')

        page.click('#tab-move')  # the recording is over, so the robot and the camera have both stopped
        page.click('#take_sample')
        page.wait_for_selector('#toast >> text=brings no images')
        page.click('#tab-connect')
        page.wait_for_selector('#checks .bad >> text=TF has stopped')

        page.click('#tab-views')
        views = int(page.inner_text('#view-count'))
        page.wait_for_selector('#gallery >> text=px')
        page.wait_for_function('() => document.querySelector("#gallery img").naturalWidth')
        page.click('#gallery button')
        page.wait_for_selector(f'#views-title >> text=/{views - 1} views collected, .*1 left out/')
        page.wait_for_selector(f'#view-count >> text="{views - 1}"')
        page.wait_for_function('() => [...document.images].every(image => image.complete || !image.currentSrc)')
        assert page.complaints == []

        cell.kill('web')
        page.wait_for_selector('#banner >> text=Reconnecting')
        cell.restart('web')
        page.wait_for_selector('#banner', state='hidden')
        page.click('#gallery >> text=Put back')
        page.wait_for_selector(f'#view-count >> text="{views}"')
        # Chromium itself logs each connection that fails while the node is dead.
        assert [text for text in page.complaints if 'net::ERR_' not in str(text)] == []


def test_a_scara_is_completed_with_a_height_that_is_typed_on_the_page(cell, port):
    simulator = cell.launch_on_session(motion='scara')
    cell.launch(only=['web'], web=True, web_port=port)
    with chromium() as browser, watched_page(browser, address(cell), **PHONE) as page:
        page.click('#calibrate')
        field = page.wait_for_selector('#result .wanted input')
        field.fill('1e9')
        page.click('#apply')
        page.wait_for_selector('#toast >> text=known_position_mm')
        field.fill(f'{1000 * simulator.truth["xyz".index(field.get_attribute("name")), 3]:.1f}')
        page.click('#apply')
        page.wait_for_selector('#edge-note >> text=published')
        mm, deg = error(cell.wait(lambda: cell.on_tf(ROOT_FRAME)), simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL))
        assert mm < 2 and deg < 0.15
        page.wait_for_selector('#scene')
        screenshot(page, 'scara')

        cell.kill('pose_collector')
        page.click('#tab-views')
        page.click('#gallery button')
        page.wait_for_selector('#toast >> text=The view is unchanged')
        assert page.locator('#checks strong').all_text_contents() == ['Nodes']  # nothing is known of the inputs
        assert page.complaints == []


@pytest.mark.versions
def test_the_arm_is_drawn_over_a_fixed_cameras_image(cell, port):
    simulator = Simulator(Scenario(seed=2, mount='eye_to_hand', urdf='six_joints', board=True, stills=12))
    settings = settings_for(simulator, Settings())
    frames = {name: getattr(settings, name) for name in ('base_frame', 'effector_frame')}
    cell.launch(**frames, mount='eye_to_hand', board='chessboard:9x6:25', web=True, web_port=port)
    play_cell(cell, simulator)
    cell.calibrate()
    with chromium() as browser, watched_page(browser, address(cell), **LAPTOP) as page:
        picture = page.wait_for_selector('#arm').get_attribute('src').partition(',')[2]
        blue, _, red = cv2.split(cv2.imdecode(np.frombuffer(base64.b64decode(picture), np.uint8), 1).astype(np.int16))
        assert (red > blue + 100).sum() > 100
        page.wait_for_selector('#scene')
        screenshot(page, 'fixed_camera')
        assert cell.call('reset').success
        page.wait_for_selector('#view-count >> text="0"')
        page.click('#tab-result')
        page.wait_for_selector('#arm-card', state='hidden')
        assert page.inner_text('#verdict').startswith('Calibrated')
        assert page.complaints == []


def test_a_busy_port_or_no_aiohttp_is_said_once_and_a_wildcard_address_needs_its_token(cell, tmp_path, require):
    require(cell.has_own_network and shutil.which('ip'), 'a network namespace takes root and iproute2')
    commands = 'link add near type veth peer name far\naddress add 10.77.0.1/30 dev near\nlink set near up\n'
    subprocess.run(['ip', '-batch', '-'], input=commands, text=True, check=True)
    (tmp_path / 'aiohttp.py').write_text('raise ImportError("No module named aiohttp")')
    cell.launch(only=['web'], web=True, namespace='/bare', prefix=['env', '-C', str(tmp_path)])
    with socket.create_server(('127.0.0.1', 0)) as busy:
        port = busy.getsockname()[1]
        cell.launch(only=['web'], web=True, web_host='0.0.0.0', web_port=port)
        cell.wait(lambda: 'give another web_port' in cell.logs() and 'apt install python3-aiohttp' in cell.logs())
    host, token = urlsplit(address(cell)).hostname, address(cell).partition('?token=')[2]
    assert host == '10.77.0.1'
    assert cell.logs().count('give another web_port') == 1
    assert token == (cell.home().parent / '.web_token').read_text()
    for query, status in (('', 403), (f'?token={token}', 200)):
        with closing(HTTPConnection(host, port)) as connection:
            connection.request('GET', f'/{query}')
            assert connection.getresponse().status == status


def test_images_are_subscribed_to_only_while_a_page_wants_them(cell):
    def subscribers():
        return cell.node.count_subscribers('/handeye/preview/compressed')

    async def watch():
        async with aiohttp.ClientSession() as session, session.ws_connect(f'{address(cell)}socket') as page:
            cell.wait(lambda: cell.count('web', 'pages') == 1)
            assert subscribers() == 0
            await page.send_json(['image'])
            await asyncio.sleep(0)
            cell.wait(subscribers)

    cell.launch(only=['web'], web=True, web_port=0)
    asyncio.run(watch())
    cell.wait(lambda: not subscribers())
