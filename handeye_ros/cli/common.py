"""What the subcommands share: flags made from the settings, and the way a result is handed over."""

from __future__ import annotations

import argparse
import gc
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.settings import Settings
from handeye_ros.settings.declare import listed

if TYPE_CHECKING:
    from handeye_ros.model.records import Evidence
    from handeye_ros.model.result import Result

EXIT_STATUS = {'full': 0, 'partial': 3, 'failed': 1, 'not good enough': 4}
#: The commands whose answer is a result, even to bad input.
_CALIBRATING = ('calibrate', 'solve', 'demo')
#: What a flag's value is called in the help, where the last word of its name would not do.
_METAVARS = {
    'images': 'PATH',
    'poses': 'PATH',
    'camera_info': 'FILE',
    'depth': 'SOURCE',
    'other_camera': 'SOURCE[=MOUNT]',
    'urdf': 'FILE',
    'joints': 'FILE',
    'joint_ranges': 'FILE',
    'episodes': 'LIST',
    'video_start': 'SECONDS',
    'max_keyframes': 'COUNT',
}


class _Repeatable(argparse.Action):
    """A flag whose values are joined by commas."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, ','.join(filter(None, [getattr(namespace, self.dest, ''), values])))


@contextmanager
def quick_imports() -> Iterator[None]:
    """Keep the garbage collector away from what the block imports, now and at exit: none of it is garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def add_settings(parser: argparse.ArgumentParser, *groups_or_names: type | str) -> None:
    """Add a flag for each field of these settings groups, and for each setting given by name."""
    declared = {field.name: field for field in fields(Settings)}
    for item in groups_or_names:
        if isinstance(item, str):
            holder: Any = parser
            names = [item]
        else:
            holder = parser.add_argument_group((item.__doc__ or '').partition('\n')[0].rstrip('.'))
            names = [field.name for field in fields(item)]
        for name in names:
            default, metadata = declared[name].default, declared[name].metadata
            text = metadata['description'] + (f' Default: {default}.' if default not in ('', 'auto') else '')
            options: dict[str, Any] = {'default': argparse.SUPPRESS, 'help': text.replace('%', '%%')}
            if isinstance(default, bool):
                options['action'] = argparse.BooleanOptionalAction if default else 'store_true'
            elif metadata['choices']:
                shown = ','.join(listed(metadata['choices']))
                options.update(type=_choice, choices=metadata['choices'], metavar=f'{{{shown}}}')
            else:
                options.update(type=type(default), metavar=_METAVARS.get(name, name.rpartition('_')[2].upper()))
            if name == 'other_camera':
                options['action'] = _Repeatable
            holder.add_argument(f'--{name.replace("_", "-")}', **options)


def _choice(text: str) -> str:
    """Letter case does not count, but for what follows a colon: euler:ZYZ is not euler:zyz."""
    family, colon, member = text.partition(':')
    return family.lower() + colon + member


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that the user gave as flags."""
    return {field.name: getattr(args, field.name) for field in fields(Settings) if hasattr(args, field.name)}


def settings_from(args: argparse.Namespace) -> Settings:
    """The settings, with defaults where no flag was given."""
    return Settings(**given_settings(args))


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --output, --json and --strict."""
    parser.add_argument('--output', metavar='DIR', help='Write result.json and report.html to this folder.')
    parser.add_argument('--json', action='store_true', help='Print the result as JSON, alone, on standard output.')
    add_strict(parser)


def add_strict(parser: argparse.ArgumentParser) -> None:
    """Add the flag that `finish` reads."""
    parser.add_argument(
        '--strict', action='store_true', help='Exit with 4 if a full result is outside the tolerance, or has an error.'
    )


def finish(
    result: Result,
    evidence: Evidence | Sequence[Evidence | None] | None,
    args: argparse.Namespace,
    near: Sequence[str] = (),
) -> int:
    """Save the result under --output, print it, and return the exit status. `near` leads the report to the meshes."""
    from handeye_ros.cli.summary import summary
    from handeye_ros.formats.stored.results import to_json

    written: tuple[object, ...] = ()
    trouble = None
    if args.output:  # before any printing, so that a closed pipe loses nothing
        from handeye_ros.report.output import save

        try:
            written = save(result, evidence, args.output, near)
        except HandEyeError as error:
            trouble = error
    if args.json:
        print(to_json(result), end='')
        for number, camera in enumerate(result.each_camera):
            if camera.status != 'full':
                print(f'{camera.child_frame}: ' * bool(number) + camera.message, file=sys.stderr)
    else:
        print(summary(result), file=sys.stderr if result.status == 'failed' else sys.stdout)
    if trouble:
        print(trouble, file=sys.stderr)
        return EXIT_STATUS['failed']
    if written and not args.json and result.status != 'failed':
        print('\nWrote', ' and '.join(map(str, written)))
    if result.status != 'full' or any(camera.status != 'full' for camera in result.each_camera):
        return EXIT_STATUS['failed' if result.status == 'failed' else 'partial']
    return EXIT_STATUS['not good enough' if args.strict and not all(map(_is_good, result.each_camera)) else 'full']


def _is_good(result: Result) -> bool:
    within = result.verdict is not None and result.verdict.within_tolerance
    return within and all(each.severity != 'error' for each in result.findings)


def warn(finding: Finding) -> None:
    """Tell of something that no result holds."""
    print(f'Warning: {finding.text}', file=sys.stderr)


def refuse(finding: Finding, args: argparse.Namespace) -> int:
    """Answer bad input with its one sentence, and with a failed result where one was asked for."""
    wants_json = getattr(args, 'json', False)
    if args.command in _CALIBRATING and (wants_json or getattr(args, 'output', None)):
        from handeye_ros.model.result import Result

        given = given_settings(args)
        settings = Settings(**{key: given[key] for key in ('mount', 'base_frame', 'effector_frame') if key in given})
        child = given.get('camera_frame') or 'camera'
        return finish(Result('failed', '', settings.mount, settings.parent_frame, child).saying(finding), None, args)
    if wants_json:
        print(json.dumps({'status': 'failed', 'message': finding.text, 'findings': [asdict(finding)]}, indent=2))
    print(finding.text, file=sys.stderr)
    return EXIT_STATUS['failed']
