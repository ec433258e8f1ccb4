"""How a setting is declared and checked. Flags, node parameters and the reference page all come from this."""

from __future__ import annotations

import math
from dataclasses import Field, field
from typing import Any, TypeVar, cast

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input

Value = TypeVar('Value', bool, int, float, str)


def setting(
    default: Value, description: str, *, within: tuple[float, float] | None = None, choices: tuple[str, ...] = ()
) -> Value:
    """A dataclass field with a description (which names its unit), and a range or a list of choices."""
    metadata = {'description': description, 'within': within, 'choices': choices}
    return cast('Value', field(default=default, metadata=metadata))


def listed(choices: tuple[str, ...]) -> list[str]:
    """The choices to show: of a family such as euler:ZYZ and euler:xyz, the first stands for all."""
    families: dict[str, str] = {}
    for choice in choices:
        families.setdefault(choice.partition(':')[0], choice)
    return list(families.values())


def check(declared: Field[Any], value: object) -> None:
    """Refuse a value of the wrong type, out of range, or not among the choices."""
    kind = type(declared.default)
    if not isinstance(value, (int, float) if kind is float else kind) or isinstance(value, bool) != (kind is bool):
        raise HandEyeError(Input.BAD_SETTING(f'{declared.name} is {value!r}', f'give a value of type {kind.__name__}'))
    choices, within = declared.metadata['choices'], declared.metadata['within']
    if choices and value not in choices:
        raise HandEyeError(
            Input.BAD_SETTING(f'{declared.name} is {value!r}', f'choose one of {", ".join(listed(choices))}')
        )
    if isinstance(value, (int, float)):
        low, high = within or (-math.inf, math.inf)
        if not (math.isfinite(value) and low <= value <= high):
            raise HandEyeError(
                Input.BAD_SETTING(f'{declared.name} is {value!r}', f'give a number from {low:g} to {high:g}')
            )
