"""The page's real server on a thread, fed by hand in place of the nodes."""

import asyncio
import http.client
import json
import threading
import time
from contextlib import contextmanager

from handeye_ros.errors import HandEyeError
from handeye_ros.nodes.webapp import access
from handeye_ros.nodes.webapp.feed import Feed
from handeye_ros.nodes.webapp.mirror import Mirror
from handeye_ros.nodes.webapp.server import Server
from handeye_ros.settings import Settings

STATE = {
    'schema': 1,
    'name': 'default',
    'session': 'first',
    'phase': 'collecting',
    'problem': '',
    'error': '',
    'progress': None,
    'setup': {'base_frame': 'base_link', 'effector_frame': 'tool0', 'camera_frame': 'camera', 'mount': 'eye_in_hand'},
    'checks': {'image': {'state': 'ok', 'text': '/image'}},
    'available': {'image_topics': ['/image'], 'frames': ['base_link', 'tool0']},
    'counts': {'views': 3, 'new_views': 3, 'left_out': 0},
    'advice': None,
    'result': None,
    'result_number': 0,
    'result_folder': None,
    'previous': None,
    'published': [],
    'verification': None,
    'standing': None,
    'held_back': None,
    'paused': False,
    'silence': None,
    'settings': {name: getattr(Settings, name) for name in access.SETTINGS},
}


class Site(Mirror):
    """Notes what the pages ask of the nodes."""

    def __init__(self):
        self.feed, self.asked, self.faults = Feed(), [], []
        self.answer = True, 'Done.'  # None for a call that takes long
        super().__init__(self.feed)
        self.note_calibrator(True)

    def call(self, service, answer):
        self.asked.append(service)
        if self.answer:
            answer(*self.answer)

    def set(self, values, answer):
        self.call(values, answer)

    def leave_out(self, key, left_out, answer):
        self.call((key, left_out), answer)

    async def thumbnail(self, key):
        return b''

    def finding(self, error):
        if not isinstance(error, HandEyeError):
            self.faults.append(error)
        return HandEyeError(error).finding

    def do(self, action, *arguments):
        """Run a function on the server's thread."""

        async def run():
            return action(*arguments)

        return asyncio.run_coroutine_threadsafe(run(), self.loop).result()

    def show(self, **changes):
        self.do(self.note_state, json.dumps(STATE | changes))

    def show_standing(self, stands, folder=None, **changes):
        """A result that has just been made and published."""
        standing = {'result': stands, 'folder': folder, 'on_tf': True}
        self.show(**{'result': stands, 'result_folder': folder, 'standing': standing} | changes)

    def wait_for_requests(self, count):
        deadline = time.monotonic() + 60
        while len(self.asked) < count and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.asked

    def go_offline(self):
        """Drop every page, and take no other."""
        self.do(self.listening.close)
        self.do(lambda: [transport.abort() for transport in self.server._page_transports])

    def get(self, path='/', method='GET', body=None, **headers):
        """The response, with its body as `text`. It is always fetched over loopback, whatever the headers claim."""
        connection = http.client.HTTPConnection('127.0.0.1', self.port, timeout=60)
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        connection.close()
        return response


@contextmanager
def serving(token_file, host='127.0.0.1'):
    site, listener = Site(), access.listen(host, 0)
    rules = access.access_to(listener, host, token_file)
    site.port, site.token, site.address = (
        listener.getsockname()[1],
        rules.token,
        f'http://127.0.0.1:{listener.getsockname()[1]}/',
    )
    started, over = threading.Event(), threading.Event()

    async def serve():
        site.loop = asyncio.get_running_loop()
        site.server = Server(site, site.feed, rules)
        site.listening = await site.server.start(listener)
        started.set()
        while not await asyncio.to_thread(over.wait, 1.0):
            site.feed.post('pulse', time.monotonic())
        site.listening.close()

    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        assert started.wait(60)
        yield site
    finally:
        over.set()
        thread.join()
