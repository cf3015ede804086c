import sys  # TEMP-SHIM

from vinbatch.masks import sources  # TEMP-SHIM

sys.modules[__name__] = sources  # TEMP-SHIM
