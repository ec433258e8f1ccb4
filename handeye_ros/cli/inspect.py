"""`handeye inspect INPUT`."""

from __future__ import annotations

import argparse
import json
from typing import Any

from handeye_ros.cli.common import add_settings, given_settings, settings_from
from handeye_ros.findings.inputs import Input
from handeye_ros.settings.rig import RigSettings
from handeye_ros.settings.source import SourceSettings

#: Rows of a table that are printed; --json has them all.
_MAX_ROWS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The input, and the flags that choose its topics, frames and files."""
    parser.add_argument(
        'input', metavar='INPUT', help='A bag, a saved session, a video, a folder of images or a data set.'
    )
    parser.add_argument('--json', action='store_true', help='Print the findings as JSON.')
    add_settings(parser, RigSettings, SourceSettings, 'board', 'marker_frame')


def run(args: argparse.Namespace) -> int:
    """Describe the input. The status is 1 if something would stop a calibration."""
    from handeye_ros.formats.inspection import inspect

    findings = inspect(args.input, settings_from(args), given_settings(args))
    print(json.dumps(findings, indent=2) if args.json else _text(findings))
    return 1 if findings['problems'] else 0


def _text(findings: dict[str, Any]) -> str:
    short = any(each['code'] == Input.MOTION_WILL_FALL_SHORT.code for each in findings['findings'])
    verdict = 'A calibration can run, but this motion cannot make it full.' if short else 'Nothing stops a calibration.'
    blocks = [[f'{findings["input"]}: {findings["kind"]}']]
    blocks += [_table(findings[name]) for name in ('topics', 'frames', 'cameras', 'episodes') if findings.get(name)]
    blocks.append([f'{name + ":":<12}{fact}' for name, fact in findings['uses'].items()])
    blocks.append([f'Warning: {warning}' for warning in findings['warnings']])
    blocks.append([f'Problem: {problem}' for problem in findings['problems']] or [verdict])
    return '\n\n'.join('\n'.join(block) for block in blocks if block)


def _table(rows: list[dict[str, Any]]) -> list[str]:
    cells = [[{'rate': 'Hz'}.get(name, name) for name in rows[0]]]
    cells += [['' if value is None else str(value) for value in row.values()] for row in rows[:_MAX_ROWS]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ['  '.join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return lines + [f'and {len(rows) - _MAX_ROWS} more'] * (len(rows) > _MAX_ROWS)
