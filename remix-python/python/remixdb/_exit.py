"""The hooks that sync and close the stores which a program leaves open."""

import atexit
import os
import sys
from types import ModuleType

from remixdb import _native

atexit.register(_native.prepare_exit)

if hasattr(os, "register_at_fork"):
    # The interpreter lets go of this hook after all modules, and so after their finalizers' writes.
    os.register_at_fork(after_in_child=_native.Closer().after_fork)
else:
    _closer = _native.Closer()

_watched_process = 0


def watch_multiprocessing() -> None:
    """Sync at the end of a forked child of `multiprocessing`, which may skip `atexit`."""
    global _watched_process
    util = sys.modules.get("multiprocessing.util")
    if util is not None and _watched_process != os.getpid():
        _watched_process = os.getpid()
        _sync_at_end(util)
        # A child that opens a store as it imports the main module has its finalizers cleared later.
        util.register_after_fork(util, _sync_at_end)


def _sync_at_end(util: ModuleType) -> None:
    util.Finalize(None, _native.prepare_exit, exitpriority=0)
