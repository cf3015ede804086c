from vinbatch.farm.ray.local import embedded_ray as embedded_ray  # TEMP-SHIM
