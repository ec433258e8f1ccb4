"""A finding, and the way a code is declared."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Literal

Severity = Literal['info', 'warning', 'error']


@dataclass(frozen=True)
class Finding:
    """One thing that the user should know. Neither the message nor the remedy ends in a full stop."""

    code: str
    severity: Severity
    message: str
    remedy: str = ''
    figures: Mapping[str, Any] = field(default_factory=dict, hash=False)  # plain values, in SI units

    @property
    def text(self) -> str:
        """The whole sentence."""
        return f'{self.message}: {self.remedy}.' if self.remedy else f'{self.message}.'

    def after(self, lead: str) -> Finding:
        """With words before its message, such as the recording that it is about."""
        return replace(self, message=f'{lead}{self.message}')

    def survived(self, lead: str = '') -> Finding:
        """As a warning: what failed was left out, and the work went on."""
        return replace(self.after(lead), severity='warning')


class Code(Enum):
    """Subclasses declare codes as `NAME = severity, meaning`. Programs branch on the name, in lower case."""

    def __init__(self, severity: Severity, meaning: str) -> None:
        self.severity, self.meaning = severity, meaning

    @property
    def code(self) -> str:
        """As result.json has it."""
        return self.name.lower()

    def __call__(self, message: str, remedy: str = '', **figures: Any) -> Finding:
        """A finding of this kind."""
        return Finding(self.code, self.severity, message, remedy, figures)
