from vinbatch.job.errors import unknown as unknown  # TEMP-SHIM
