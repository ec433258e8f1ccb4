"""The one exception that users are meant to see."""


class HandEyeError(Exception):
    """Bad input or unusable data. The message is one sentence with the cause and the remedy."""
