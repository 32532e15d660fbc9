"""Every process that a test starts runs this first, and so spends less on collecting garbage."""

import atexit
import gc

gc.set_threshold(20_000)
atexit.register(gc.freeze)  # the last collection takes a second with torch loaded
