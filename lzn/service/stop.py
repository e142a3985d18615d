"""A request to finish."""

import threading


class Stop(threading.Event):
    #: Whoever asked will soon kill the process, so a long backlog is better written down as a gap.
    urgent = False
