"""The operator's page in headless Chromium, with the real nodes and the simulator."""

import asyncio
import re
import socket
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import aiohttp
import pytest
from browsing import chromium, watched_page
from cell import connected, error, rendered
from player import matrix

from handeye_ros.model import rigid
from handeye_ros.simulation.camera import ROOT_FRAME, ROOT_FROM_OPTICAL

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


def test_an_operator_calibrates_from_the_page(cell, port):
    cell.launch(web=True, web_port=port)
    simulator, images = rendered(duration=8, rate=15, width=320, height=240)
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

        cell.run(cell.node.sleep, 0.05)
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
        assert 'Observed against predicted' in page.request.get(f'{page.url}report').text()
        page.click('#verify')
        page.wait_for_selector('#toast >> text=cannot tell')

        page.click('#tab-views')
        views = int(page.inner_text('#view-count'))
        page.wait_for_selector('#gallery >> text=px')
        page.wait_for_function('() => document.querySelector("#gallery img").naturalWidth')
        page.click('#gallery button')
        page.wait_for_selector(f'#views-title >> text={views - 1} views in use, 1 left out')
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


def test_a_busy_port_or_no_aiohttp_is_said_once_and_a_wildcard_address_needs_its_token(cell, tmp_path):
    (tmp_path / 'aiohttp.py').write_text('raise ImportError("No module named aiohttp")')
    cell.launch(only=['web'], web=True, namespace='/bare', prefix=['env', '-C', str(tmp_path)])
    with socket.create_server(('127.0.0.1', 0)) as busy:
        port = busy.getsockname()[1]
        cell.launch(only=['web'], web=True, web_host='0.0.0.0', web_port=port)
        cell.wait(lambda: 'give another web_port' in cell.logs() and 'apt install python3-aiohttp' in cell.logs())
    token = address(cell).partition('?token=')[2]
    assert cell.logs().count('give another web_port') == 1
    assert token == (cell.home().parent / '.web_token').read_text()
    for query, status in (('', 403), (f'?token={token}', 200)):
        with closing(HTTPConnection('127.0.0.1', port)) as connection:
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
