"""New processes: the import, the first fit ever, and the first fit with a warm cache."""

import socpkern
from bench.whole_fit import FIT_ENGEL

EMPTY_CACHE = """
import os, tempfile
folder = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = folder.name
"""


class StartUp:
    timeout, repeat, rounds = 300, 2, 1

    def setup(self):
        socpkern.precompile()

    def timeraw_import(self):
        return "import socpkern"

    def timeraw_cached_fit(self):
        return FIT_ENGEL

    def timeraw_first_fit(self):
        return FIT_ENGEL, EMPTY_CACHE
