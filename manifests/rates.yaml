# Made-up prices in the code reserved for testing (XTS). Put in your own.
version: 1
currency: XTS
cpu_core_hour: 0.10
gpu_hour:
  L4: 1.00
  A100: 4.00
