"""The one exception that users are meant to see."""

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input


class HandEyeError(Exception):
    """Bad input or unusable data. Its text is one sentence, and `finding` has the code, the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        given = args[0] if args else ''
        self.finding = given if isinstance(given, Finding) else Input.BAD_INPUT(str(given).removesuffix('.'))

    def __str__(self) -> str:
        return self.finding.text if self.args and self.args[0] is self.finding else super().__str__()
