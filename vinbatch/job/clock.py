from vinbatch.job.timer import StageTimer as Clock  # noqa  # TEMP-SHIM
