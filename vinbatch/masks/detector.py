from vinbatch.masks.detect.base import Detector as Detector  # TEMP-SHIM
from vinbatch.masks.detect.base import detector_class as detector_class  # TEMP-SHIM
