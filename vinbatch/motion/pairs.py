from vinbatch.motion.dense import PairFlows as PairFlows  # TEMP-SHIM
