from vinbatch.motion.background import BACKGROUND_PROXY_PIXELS as BACKDROP_PIXELS  # noqa  # TEMP-SHIM
from vinbatch.motion.background import BackgroundModel as Backdrop  # noqa  # TEMP-SHIM
from vinbatch.motion.background import find_foreground as foreground  # noqa  # TEMP-SHIM
from vinbatch.imaging.regions import fill_enclosed as solid  # noqa  # TEMP-SHIM
