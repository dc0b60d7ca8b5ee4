"""Spare the tests what FFCx repeats for each of their thousands of forms.

To load one, it lists its whole cache. To compile one, setuptools reads every package's metadata.
"""

import functools
from importlib import metadata


def load_each_once():
    """Make this process remember the compiled forms that it has found in the cache."""
    from ffcx.codegeneration import jit

    look_up, found = jit.get_cached_module, {}

    def remembered(name, objects, folder, timeout):
        key = name, tuple(objects), folder
        if found.get(key, (None, None))[0] is None:
            found[key] = look_up(name, objects, folder, timeout)
        compiled, module = found[key]
        return compiled and list(compiled), module

    jit.get_cached_module = remembered
    metadata.entry_points = functools.cache(metadata.entry_points)
