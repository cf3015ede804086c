from vinbatch.cli.installation import doctor as doctor  # TEMP-SHIM
