"""Settings that only the nodes have."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class NodeSettings:
    """Where a calibration is kept."""

    name: str = setting('default', 'The calibration, whose session and results are in $ROS_HOME/handeye/NAME.')
    resume: bool = setting(True, 'Carry on with the saved session. False: set it aside at start.')
    result_file: str = setting('', 'The result.json or .calib to publish or verify. Empty: the one saved under name.')


@dataclass(frozen=True)
class WebSettings:
    """Where the operator's page is served."""

    web_host: str = setting('127.0.0.1', 'The address to listen on. Anywhere but on loopback, the page needs a token.')
    web_port: int = setting(8642, 'The TCP port of the page. 0: any that is free.', within=(0, 65535))
