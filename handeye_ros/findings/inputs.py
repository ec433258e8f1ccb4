"""Codes for what a user gives: files, bags, data sets, settings and the command line."""

from handeye_ros.findings.finding import Code


class Input(Code):
    BAD_INPUT = 'error', 'An input cannot be used.'
