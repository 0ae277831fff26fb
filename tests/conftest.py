"""The tests run the compiled loops whatever the cache holds, unless they ask otherwise."""

import os

os.environ["ESTLIB_COMPILE"] = "1"
