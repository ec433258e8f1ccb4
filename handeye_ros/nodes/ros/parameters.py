"""Node parameters, made from the dataclasses that declare the settings."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import Field, fields, replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node

from handeye_ros.errors import HandEyeError
from handeye_ros.settings import Settings
from handeye_ros.settings.declare import check


def names_of(*groups: Any) -> list[str]:
    """The names of the settings in these dataclasses."""
    return [field.name for group in groups for field in fields(group)]


def declare(node: Node, group: Any, names: Collection[str], read_only: bool = True) -> Any:
    """Declare some of a dataclass's settings as parameters, and return the dataclass with their values."""
    values = {}
    for field in fields(group):
        if field.name in names:
            # YAML guesses types, so the given value is first read as whatever it came to be.
            given = node.declare_parameter(field.name, field.default, ParameterDescriptor(dynamic_typing=True))
            values[field.name] = _checked(field, given.value)
            node.undeclare_parameter(field.name)
            node.declare_parameter(field.name, values[field.name], _describe(field, read_only), ignore_override=True)
    return group(**values)


class Tunable:
    """Settings that `ros2 param set` may change while the node runs."""

    def __init__(self, node: Node, names: Collection[str]) -> None:
        self.settings: Settings = declare(node, Settings, names, read_only=False)
        self.settings.check_supplied()
        self._fields = {field.name: field for field in fields(Settings) if field.name in names}
        node.add_on_set_parameters_callback(self._set)

    def _set(self, parameters: list[Any]) -> SetParametersResult:
        ours = [parameter for parameter in parameters if parameter.name in self._fields]
        try:
            values = {parameter.name: _checked(self._fields[parameter.name], parameter.value) for parameter in ours}
            changed = replace(self.settings, **values)
            changed.check_supplied()
        except HandEyeError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.settings = changed
        return SetParametersResult(successful=True)


def _checked(field: Field[Any], value: Any) -> Any:
    """The value in the setting's own type: 5 for 5.0, 7 for '7' and true for 'yes' are what the user meant."""
    kind = type(field.default)
    if kind is str and isinstance(value, bool) and 'yes' in field.metadata['choices']:
        value = 'yes' if value else 'no'
    elif kind in (float, str) and type(value) in (int, float):
        value = kind(value)
    check(field, value)
    return value


def _describe(field: Field[Any], read_only: bool) -> ParameterDescriptor:
    about = field.metadata
    descriptor = ParameterDescriptor(
        description=about['description'], read_only=read_only, dynamic_typing=not read_only
    )
    if about['choices']:
        descriptor.additional_constraints = f'One of {", ".join(about["choices"])}.'
    if about['within']:
        low, high = about['within']
        if isinstance(field.default, float):
            descriptor.floating_point_range = [FloatingPointRange(from_value=float(low), to_value=float(high))]
        else:
            descriptor.integer_range = [IntegerRange(from_value=int(low), to_value=int(high))]
    return descriptor
