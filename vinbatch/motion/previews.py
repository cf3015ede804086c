from vinbatch.motion.proxy import make_proxy as preview  # noqa  # TEMP-SHIM
from vinbatch.imaging.resize import upscale_rect as stretched  # noqa  # TEMP-SHIM
