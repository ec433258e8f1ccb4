#!/usr/bin/env python3
"""What one open page costs while the arm moves: each node's CPU, and the images that the tracker drops.

benchmarks/page.py [--seconds 20] [--width 640] [--height 480]

The client takes all that a page on its Move tab takes, and draws nothing, as the browser is often on another computer.
"""

import argparse
import asyncio
import re
import sys
import threading
import time

from streaming import cpu_seconds, running, show, stream


async def watch(address, images, over):
    """Ask for image after image, and note their sizes."""
    import aiohttp

    async with aiohttp.ClientSession() as session, session.ws_connect(f'{address}socket') as page:
        await page.send_json(['image'])
        async for message in page:
            if over.is_set():
                return
            if message.type == aiohttp.WSMsgType.BINARY:
                images.append(len(message.data))
                await page.send_json(['image'])


def measure(simulator, images, with_page):
    """The cores of each node, the images that the tracker missed, and the sizes of those that the page got."""
    seen, over = [], threading.Event()
    with running(simulator) as (cell, arm):
        arm.images = images
        if with_page:
            cell.launch(only=['web'], web=True, web_port=0)
            address = cell.wait(lambda: re.search(r'page is at (\S+)\n', cell.logs()))[1]
            threading.Thread(target=asyncio.run, args=[watch(address, seen, over)]).start()
            time.sleep(2)
        before, began = {name: cpu_seconds(process) for name, process in cell.processes.items()}, time.monotonic()
        sent = stream(arm, range(len(images)))
        elapsed = time.monotonic() - began
        cores = {name: (cpu_seconds(cell.processes[name]) - used) / elapsed for name, used in before.items()}
        over.set()
        received = arm.received(sent, patience=5.0)
        cell.wait(lambda: cell.count('tracker', 'received') == received)
        return cores, (sent, sent - received, cell.count('tracker', 'dropped')), seen


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--seconds', type=float, default=20.0)
    parser.add_argument('--width', type=int, default=640)
    parser.add_argument('--height', type=int, default=480)
    args = parser.parse_args()
    from handeye_ros.simulation.scenario import Scenario
    from handeye_ros.simulation.simulator import Simulator

    simulator = Simulator(Scenario(width=args.width, height=args.height, duration=args.seconds))
    images = [frame.image for frame in simulator.frames()]
    for with_page in (False, True):
        cores, counts, seen = measure(simulator, images, with_page)
        print('With one page:' if with_page else 'Without web_node:')
        for name, share in cores.items():
            show(f'  Cores of {name}', f'{share:.3f}')
        show('  Images sent, lost in DDS, dropped', ', '.join(map(str, counts)))
    show(
        '  The page gets',
        f'{len(seen) / args.seconds:.1f} images and {sum(seen) / args.seconds / 1000:.0f} kB a second',
    )
    return 0


if __name__ == '__main__':
    sys.exit(main())
