"""Rewrite the generated parts of the reference from the code: `python docs/make_reference.py`."""

from __future__ import annotations

import argparse
import pkgutil
import re
from dataclasses import Field, fields
from importlib import import_module
from pathlib import Path
from typing import Any

from handeye_ros import findings
from handeye_ros.cli.main import COMMANDS
from handeye_ros.findings.finding import Code
from handeye_ros.model.limits import Limit
from handeye_ros.settings import Settings
from handeye_ros.settings.declare import listed

PAGES = [Path(__file__).with_name(name) for name in ('reference.md', 'findings.md', 'input_files.md')]
SETTINGS = {field.name: field for field in fields(Settings)}


def arguments_of(command: str) -> list[argparse.Action]:
    """The positional arguments and the flags of a command."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f'handeye_ros.cli.{command}').add_arguments(parser)
    return parser._actions


def row(*cells: str) -> str:
    """A row of a Markdown table."""
    return '| ' + ' | '.join(cell.replace('|', r'\|') for cell in cells) + ' |'


def commands() -> list[str]:
    """For each command, its arguments other than the settings."""
    lines = []
    for command, purpose in COMMANDS.items():
        lines += [f'### handeye {command}', '', f'{purpose[0].upper()}{purpose[1:]}.', '']
        lines += [row('Argument', 'Meaning'), '|---|---|']
        for action in arguments_of(command):
            if action.dest not in SETTINGS or action.default is not argparse.SUPPRESS:
                metavar = ' '.join(action.metavar) if isinstance(action.metavar, tuple) else action.metavar
                value = '|'.join(action.choices or ()) or metavar or action.dest.upper()
                words = [*action.option_strings[:1], *([] if action.nargs == 0 else [value])]
                lines.append(row(f'`{" ".join(words)}`', (action.help or '') % vars(action)))
        lines.append('')
    return lines[:-1]


def values_of(field: Field[Any]) -> str:
    """The choices or the range of a setting."""
    if choices := field.metadata['choices']:
        return ', '.join(f'`{choice}`' for choice in listed(choices))
    return '{:g} to {:g}'.format(*field.metadata['within']) if field.metadata['within'] else ''


def settings() -> list[str]:
    """Each setting, with the commands that have a flag for it."""
    flags = {
        command: {action.dest for action in arguments_of(command) if action.default is argparse.SUPPRESS}
        for command in COMMANDS
    }
    lines = [row('Setting', 'Default', 'Values', 'Meaning', 'Commands'), '|---|---|---|---|---|']
    for name, field in SETTINGS.items():
        default = '' if field.default == '' else f'`{field.default}`'
        users = ', '.join(command for command in COMMANDS if name in flags[command]) or 'the nodes only'
        lines.append(row(f'`{name}`', default, values_of(field), field.metadata['description'], users))
    return lines


def all_codes() -> list[Code]:
    """Every code that the package declares."""
    for module in pkgutil.iter_modules(findings.__path__):
        import_module(f'{findings.__name__}.{module.name}')
    return [code for family in Code.__subclasses__() for code in family]


def codes() -> list[str]:
    """Each code, with its usual severity."""
    rows = [row(f'`{each.code}`', each.severity, each.meaning) for each in all_codes()]
    return [row('Code', 'Severity', 'Meaning'), '|---|---|---|', *sorted(rows)]


def limits() -> list[str]:
    """How large each kind of input may be."""
    return [row('Input', 'Limit'), '|---|---|', *(row(each.what, each.stated) for each in Limit)]


def current_page(page: Path) -> str:
    """A page, with the text between each pair of marks made anew."""
    parts = {'commands': commands(), 'settings': settings(), 'codes': codes(), 'limits': limits()}
    return re.sub(
        r'(<!-- (\w+): made by make_reference.py -->\n).*?(<!-- end -->)',
        lambda match: match[1] + '\n'.join(['', *parts[match[2]], '', match[3]]),
        page.read_text(),
        flags=re.DOTALL,
    )


if __name__ == '__main__':
    for each in PAGES:
        each.write_text(current_page(each))
