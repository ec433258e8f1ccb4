"""What the page's server gives and what it refuses. None of this needs ROS."""

import asyncio
import gc
import ipaddress
import json
import socket
import struct
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import pytest
from web_serving import serving

from handeye_ros.errors import HandEyeError
from handeye_ros.nodes.webapp import access, server

RESULT = json.loads((Path(__file__).parent / 'fixtures' / 'result_format_1.json').read_text())
UPGRADE = {
    'Connection': 'Upgrade',
    'Upgrade': 'websocket',
    'Sec-WebSocket-Version': '13',
    'Sec-WebSocket-Key': 'AAAAAAAAAAAAAAAAAAAAAA==',
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv('ROS_HOME', str(tmp_path))
    with serving(tmp_path / 'token') as site:
        yield site


def talk(site, conversation):
    """Run a coroutine, which is given a function that opens a page's WebSocket."""

    async def run():
        async with aiohttp.ClientSession() as session:
            await asyncio.wait_for(conversation(lambda: session.ws_connect(f'{site.address}socket')), 60)

    asyncio.run(run())


async def heard(page, kind):
    while (message := await page.receive_json())['kind'] != kind:
        pass
    return message['data']


async def closed(page):
    async for _ in page:
        pass
    return page.close_code


def test_on_loopback_the_page_needs_no_token_and_may_load_nothing_foreign(site, tmp_path):
    for host in (f'127.0.0.1:{site.port}', 'localhost:9000', '[::1]:80', 'LOCALHOST'):  # SSH forwards from any port
        response = site.get(Host=host, Origin=f'http://{host}')
        assert (response.status, 'Calibrate' in response.text) == (200, True)
    for rule in ("default-src 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"):
        assert rule in response.headers['Content-Security-Policy']
    assert site.get('/socket', Origin=site.address.rstrip('/'), **UPGRADE).status == 101
    assert not (tmp_path / 'token').exists()


def test_a_foreign_host_is_refused(site):
    for host in ('other.example', 'localhost.other.example', '127.0.0.1.example', 'a@localhost', '192.0.2.1', ''):
        assert site.get(Host=host).status in (400, 403), host
        assert site.get('/socket', Host=host, Origin=f'http://{host}', **UPGRADE).status in (400, 403), host


def test_a_foreign_origin_is_refused(site):
    own = site.address.rstrip('/')
    for origin in ('http://other.example', 'null', '', 'http://127.0.0.1:1', f'{own}.example', 'file://'):
        assert site.get(Origin=origin).status == 403, origin
        assert site.get('/socket', Origin=origin, **UPGRADE).status == 403, origin


def test_on_any_other_address_everything_needs_the_token(tmp_path):
    with serving(tmp_path / 'token', '0.0.0.0') as site:
        for path in ('/', '/static/page.js', '/report', '/thumbnail/1', '/download/result.json', '/socket', '/none'):
            for query in ('', '?token=', '?token=%C3%A9', f'?token={site.token[:-1]}'):
                assert site.get(path + query, **UPGRADE).status == 403, path + query
        cookie = site.get(f'/?token={site.token}', Host='192.0.2.1:80').headers['Set-Cookie']
        assert 'HttpOnly' in cookie and 'SameSite=Strict' in cookie
        cookie = cookie.partition(';')[0]
        assert site.get('/socket', Cookie=cookie, **UPGRADE).status == 101
        assert site.get(Cookie=f'{cookie}x').status == 403
        assert site.get(Cookie=cookie, Host='other.example').status == 403
        assert site.get('/socket', Cookie=cookie, Origin='http://other.example', **UPGRADE).status == 403


def test_the_token_outlives_the_node_unless_others_could_read_it(tmp_path):
    path = tmp_path / 'new' / 'token'
    with access.listen('0.0.0.0', 0) as listener:
        first = access.access_to(listener, '0.0.0.0', path).token
        assert (len(first), path.stat().st_mode & 0o777) == (22, 0o600)
        assert access.access_to(listener, '0.0.0.0', path).token == first
        path.chmod(0o644)
        assert access.access_to(listener, '0.0.0.0', path).token != first
        path.write_bytes(b'\xff')
        assert len(access.access_to(listener, '0.0.0.0', path).token) == 22
        assert len(access.access_to(listener, '0.0.0.0', path / 'under_a_file').token) == 22


def test_the_printed_address_needs_no_name_to_be_looked_up(tmp_path):
    with access.listen('0.0.0.0', 0) as listener:
        rules = access.access_to(listener, '0.0.0.0', tmp_path / 'token')
        addresses = [urlsplit(address) for address in access.addresses_of(listener, rules)]
        assert {(each.port, each.query) for each in addresses} == {(listener.getsockname()[1], f'token={rules.token}')}
    assert not any(ipaddress.ip_address(each.hostname).is_unspecified for each in addresses)


def test_a_busy_port_and_a_bad_address_each_get_a_sentence(site):
    with pytest.raises(HandEyeError, match='give another web_port'):
        access.listen('127.0.0.1', site.port)
    with pytest.raises(HandEyeError, match='give an address of this computer'):
        access.listen('..', 0)


def test_a_path_outside_its_files_is_refused(site):
    site.show_standing(RESULT)
    assert site.get('/static/page.js').status == site.get('/download/result.json').status == 200
    for folder in ('', '/static', '/download', '/thumbnail', '/report'):
        for path in ('../server.py', '..%2Fserver.py', '%2e%2e/server.py', server.__file__, 'page.js%00', 'server.py'):
            assert site.get(f'{folder}/{path}').status == 404, f'{folder}/{path}'


def test_only_this_calibrations_report_is_served_and_in_a_sandbox(site, tmp_path):
    home, other = tmp_path / 'handeye' / 'default', tmp_path / 'handeye' / 'other'
    for folder in (home, other):
        folder.mkdir(parents=True)
        (folder / 'report.html').write_text(folder.name)
    (home / 'attempt').mkdir()
    (home / 'attempt' / 'report.html').symlink_to(other / 'report.html')
    for folder in (other, home / '..' / 'other', home / 'attempt'):
        site.show_standing(RESULT, str(folder))
        assert site.get('/report').status == 404
    site.show_standing(RESULT, str(home))
    response = site.get('/report')
    assert response.text == 'default'
    assert response.headers['Content-Security-Policy'].startswith('sandbox allow-scripts;')


def test_an_oversized_request_is_refused(site):
    assert site.get('/', 'POST', b'x' * 20_000).status == 413
    assert site.get('/', 'GET', **{'Content-Length': str(10**12)}).status == 413
    assert site.get('/', 'POST', **{'Transfer-Encoding': 'chunked'}).status == 413
    assert site.get('/' + 'x' * 20_000).status == site.get(Cookie='x' * 20_000).status == 400

    async def conversation(connect):
        page = await connect()
        await page.send_str('["call", "verify"]' + ' ' * server.MAX_MESSAGE)
        assert await closed(page) == aiohttp.WSCloseCode.MESSAGE_TOO_BIG

    talk(site, conversation)
    assert (site.asked, site.get().status) == ([], 200)


def test_a_page_can_ask_for_its_own_buttons_and_nothing_else(site):
    async def conversation(connect):
        settings = '["set", {"name": "other"}]', '["set", {"tolerance_mm": 1}]', '["set", {"nominal_mount": "\\ud800"}]'
        for text in (
            '["call", "/arm/move"]',
            '["call", ["reset"]]',
            '["leave_out", "1", true]',
            '{}',
            '[' * 1000,
            *settings,
        ):
            page = await connect()
            await page.send_str(text)
            await closed(page)
        page = await connect()
        await page.send_json(['leave_out', 7, True])
        assert await heard(page, 'answer') == {'action': 'leave_out 7', 'success': True, 'message': 'Done.'}
        await page.send_json(['call', 'verify'])
        assert await heard(page, 'answer') == {'action': 'verify', 'success': True, 'message': 'Done.'}

    talk(site, conversation)
    assert site.asked == [(7, True), 'verify']


def test_clients_are_limited_and_idle_connections_lock_nobody_out(site):
    async def conversation(connect):
        pages = [await connect() for _ in range(server.MAX_CLIENTS)]
        assert await closed(await connect()) == aiohttp.WSCloseCode.TRY_AGAIN_LATER
        idle = [socket.create_connection(('127.0.0.1', site.port), 60) for _ in range(server.MAX_CONNECTIONS + 5)]
        assert site.get().status == site.get().status == 200
        assert idle[0].recv(1) == b''
        site.do(site.feed.post, 'news', 1)
        assert [await heard(page, 'news') for page in pages] == [1] * server.MAX_CLIENTS
        for connection in idle:
            connection.close()

    talk(site, conversation)


def test_a_stalled_client_delays_nobody_and_is_dropped(site, monkeypatch):
    monkeypatch.setattr(server, 'STALLED', 1.0)
    stalled = http_upgrade(site.port)

    async def conversation(connect):
        page, number = await connect(), 0
        while number < 50 or len(site.feed.clients) > 1:  # 25 MB, which no socket's buffer holds
            number += 1
            site.do(site.feed.post, 'news', [number, 'x' * 500_000])
            assert (await heard(page, 'news'))[0] == number

    talk(site, conversation)
    stalled.close()


def test_a_tab_that_is_closed_at_any_moment_logs_nothing(site, caplog):
    ping = b'\x89\x80' + bytes(4)
    for number in range(60):
        connection = http_upgrade(site.port, wait=number % 3 > 0)
        site.do(site.feed.post, 'news', [number, 'x' * 100_000])
        connection.sendall(ping * (number % 3 > 1))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack('ii', number % 2, 0))
        connection.close()
        connection = http_upgrade(site.port, wait=False)
        connection.close()
    assert site.get().status == 200
    gc.collect()
    assert (site.faults, [each.getMessage() for each in caplog.records if each.name == 'asyncio']) == ([], [])


def http_upgrade(port, wait=True):
    """A WebSocket that is opened, and never read again."""
    connection = socket.create_connection(('127.0.0.1', port), 60)
    headers = ''.join(f'{name}: {value}\r\n' for name, value in UPGRADE.items())
    connection.sendall(f'GET /socket HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n'.encode())
    assert not wait or connection.recv(12) == b'HTTP/1.1 101'
    return connection


def test_an_image_is_sent_only_when_asked_for_and_then_the_latest(site):
    async def conversation(connect):
        page = await connect()
        for jpeg in (b'first', b'second'):
            site.do(site.feed.post, 'image', jpeg)
        site.do(site.feed.post, 'news', 1)
        await heard(page, 'news')
        await page.send_json(['image'])
        assert await page.receive_bytes() == b'second'

    talk(site, conversation)
