"""What the command sets for its own process."""

import platform

import pytest
from helpers import run_python

_KEPT = """
import resource, sys
from needlet_plugin._cli.process import reuse_memory

if sys.argv[1] == "limited":
    resource.setrlimit(resource.RLIMIT_AS, (2**40, resource.RLIM_INFINITY))
reuse_memory()
block = b"x" * 10**8
del block
print(int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() > 10**8)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
@pytest.mark.parametrize(
    ("limit", "environment", "kept"),
    [("free", {}, True), ("limited", {}, False), ("free", {"MALLOC_ARENA_MAX": "2"}, False)],
)
def test_freed_memory_is_kept_unless_the_user_has_limits_or_settings(limit, environment, kept):
    assert run_python("-c", _KEPT, limit, **environment).stdout.strip() == str(kept)
