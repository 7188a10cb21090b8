"""Settings of the whole process, which suit a command and which a library must not make."""

import atexit
import contextlib
import ctypes
import gc
import os

# glibc's M_MMAP_MAX, M_TRIM_THRESHOLD and M_ARENA_MAX: one heap for all, which never shrinks.
_ALLOCATOR = {-4: 0, -1: -1, -8: 1}


def collect_less() -> None:
    """Searching the libraries' objects for garbage takes a tenth of a short run, most of it on the
    way out."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def reuse_memory() -> None:
    """glibc gives each large array back to the system, which has to clear that memory again for
    the next one. At NSIDE 2048 that can take a quarter of the run.

    A user's own settings stand. So do the defaults under a limit on the address space, against
    which freed memory would count.
    """
    if any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        return
    with contextlib.suppress(ImportError, OSError, ValueError):  # another system, or C library
        import resource

        limits = map(resource.getrlimit, (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        unlimited = all(soft == resource.RLIM_INFINITY for soft, _ in limits)
        if unlimited and os.confstr("CS_GNU_LIBC_VERSION"):
            for option, value in _ALLOCATOR.items():
                ctypes.CDLL(None).mallopt(option, value)
