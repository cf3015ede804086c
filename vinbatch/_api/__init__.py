"""The functions that `vinbatch` exports."""
