from vinbatch.job.system import temporary_environment as environment  # noqa  # TEMP-SHIM
