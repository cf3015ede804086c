from vinbatch.kernels.backends import check_backend as check  # noqa  # TEMP-SHIM
from vinbatch.kernels.backends import run_self_test as trial  # noqa  # TEMP-SHIM
