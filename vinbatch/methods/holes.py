from vinbatch.imaging.regions import dilate as grown  # noqa  # TEMP-SHIM
