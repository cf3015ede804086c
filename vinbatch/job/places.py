from vinbatch.job.paths import SAVED_MASKS as SAVED_MASKS  # TEMP-SHIM
from vinbatch.job.paths import PathRegistry as Places  # noqa  # TEMP-SHIM
